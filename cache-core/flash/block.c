#include "cache-core/flash/block.h"

#include "cache-core/flash/container.h"
#include "cache-core/flash/exposure.h"
#include "cache-core/journal/commit.h"
#include "cache-core/journal/record.h"
#include "cache-core/volume/order.h"
#include "cache-core/volume/volume.h"

static void count_in_container(struct cache *cache, const struct entry *entry, int sign)
{
    struct container *container = slot_container(cache, entry->slot);

    container->occupied = (uint16_t)(container->occupied + sign);
    if (entry->flags & ENTRY_DIRTY)
        container->dirty = (uint16_t)(container->dirty + sign);
    if (entry->flags & ENTRY_LOST)
        container->lost = (uint16_t)(container->lost + sign);
    if (entry->flags & ENTRY_PINNED)
        container->pinned = (uint16_t)(container->pinned + sign);
}

/* Tells the volume's destager where to look. */
static void note_dirty(struct cache *cache, struct volume *volume, slot_t slot)
{
    struct container *container = slot_container(cache, slot);

    container->dirty_volumes |= container_volume_bit(volume->record.id);
    if (container->dirty_link.next)
        volume->destager.search_from =
            min_u64(volume->destager.search_from, container->dirty_number);
}

static void count(struct cache *cache, const struct entry *entry, int sign)
{
    struct volume *volume = cache->volumes[key_volume(entry->key)];
    struct region_counts *region = &volume->regions[volume_region(volume, key_block(entry->key))];
    uint64_t step = (uint64_t)(int64_t)sign;

    count_in_container(cache, entry, sign);
    if (key_space(entry->key) == SPACE_SHELF) {
        volume->shelved_blocks += step;
        cache->totals.shelved += step;
        return;
    }
    region->cached += (uint32_t)step;
    if (sign > 0 && (entry->flags & ENTRY_DIRTY))
        note_dirty(cache, volume, entry->slot);
    if (key_space(entry->key) == SPACE_BASE)
        volume->base_blocks += step;
    if (key_space(entry->key) == SPACE_DATA && (entry->flags & ENTRY_LIVE)) {
        volume->cached_blocks += step;
        cache->totals.cached += step;
    }
    if (entry->flags & ENTRY_PINNED)
        cache->totals.pinned += step;
    if (entry->flags & ENTRY_DIRTY)
        region->dirty += (uint32_t)step;

    if (entry->flags & ENTRY_LOST) {
        volume->lost_blocks += step;
        volume->lost_sectors +=
            step * (uint64_t)(entry->flags & ENTRY_LIVE ? __builtin_popcount(entry->mask) : 0);
        cache->totals.lost += step;
    } else if (entry->flags & ENTRY_DIRTY) {
        volume->dirty_blocks[(entry->flags & ENTRY_PHASE) != 0] += step;
        cache->totals.dirty += step;
    }
}

static void follow_container(struct cache *cache, struct container *container)
{
    if (container->dirty && !container->dirty_link.next) {
        list_append(containers_dirty(cache), &container->dirty_link);
        container->dirty_number = cache->next_dirty_number++;
    } else if (!container->dirty && container->dirty_link.next) {
        list_remove(&container->dirty_link);
        container->dirty_volumes = 0;
        container_note_change(cache, container);
    }
    if (!container->occupied)
        container_note_change(cache, container);
}

bool block_is_still(const struct cache *cache, const struct entry *entry, struct entry *now)
{
    *now = index_get(cache->index, entry->slot);
    return now->flags && now->key == entry->key && now->check == entry->check;
}

static void note_found(struct cache *cache, const struct entry *entry)
{
    cache->volumes[key_volume(entry->key)]->found_blocks++;
    slot_container(cache, entry->slot)->suspect = true;
    cache->survey_wanted = true;
}

void block_set(struct cache *cache, const struct entry *entry)
{
    struct entry old = index_get(cache->index, entry->slot);

    /* Counting up first keeps a region from looking empty to those who read it without the lock. */
    if (entry->flags)
        count(cache, entry, 1);
    index_set(cache->index, entry);
    if (old.flags)
        count(cache, &old, -1);
    if ((old.flags & (ENTRY_DIRTY | ENTRY_LOST)) == ENTRY_DIRTY && !(entry->flags & ENTRY_DIRTY))
        exposure_note(cache, slot_container(cache, old.slot),
                      strip_at(cache, slot_strip(cache, old.slot))->position);
    if ((old.flags & ENTRY_LOST) && (entry->flags & (ENTRY_DIRTY | ENTRY_LOST)) == ENTRY_DIRTY)
        note_found(cache, entry);
    follow_container(cache, slot_container(cache, entry->slot));
}

void block_count_restored(struct cache *cache, const struct entry *entry)
{
    count(cache, entry, 1);
    follow_container(cache, slot_container(cache, entry->slot));
}

void block_remove(struct cache *cache, slot_t slot, enum departure departure)
{
    struct entry entry = index_get(cache->index, slot);

    if (entry.flags & ENTRY_DIRTY)
        order_remove(cache->volumes[key_volume(entry.key)]->order, slot);
    entry.flags = 0;
    block_set(cache, &entry);
    policy_departed(cache->policy, slot_container_id(cache, slot), slot, entry.key, departure);
}

void block_update(struct cache *cache, const struct entry *entry)
{
    block_set(cache, entry);
    record_entry(cache, entry, NULL);
}

void block_drop(struct cache *cache, slot_t slot)
{
    block_remove(cache, slot, DEPARTURE_INVALIDATED);
    record_kill(cache, slot, 1);
}

void block_mark_clean(struct cache *cache, slot_t slot)
{
    struct entry entry = index_get(cache->index, slot);

    if (!(entry.flags & ENTRY_LIVE) || (entry.flags & (ENTRY_FRAGILE | ENTRY_LOST))) {
        block_drop(cache, slot);
        return;
    }
    order_remove(cache->volumes[key_volume(entry.key)]->order, slot);
    entry.flags &= (uint8_t) ~(ENTRY_DIRTY | ENTRY_PHASE);
    block_set(cache, &entry);
    record_clean(cache, slot);
}

static void visit_strip(struct cache *cache, uint32_t strip, block_visitor *visit, void *context)
{
    for (uint32_t row = 0; row < cache->geometry.data_rows; row++) {
        commit_make_room(cache);
        struct entry entry = index_get(cache->index, make_slot(cache, strip, row));
        if (entry.flags)
            visit(context, &entry);
    }
}

void blocks_visit(struct cache *cache, block_visitor *visit, void *context)
{
    /* A block that is copied forward meanwhile could land behind the scan. */
    cache->scans++;
    for (uint32_t strip = 0; strip < strips_end(cache); strip++) {
        if (strip_at(cache, strip)->in_use)
            visit_strip(cache, strip, visit, context);
        if (strip % 16 == 15)
            cache_breathe(cache);
    }
    cache->scans--;
    cache_announce_progress(cache);
}

struct purge {
    struct cache *cache;
    block_filter *doomed;
    void *context;
};

static void drop_if_doomed(void *context, const struct entry *entry)
{
    const struct purge *purge = context;
    if (purge->doomed(purge->context, entry))
        block_drop(purge->cache, entry->slot);
}

void blocks_drop_if(struct cache *cache, block_filter *doomed, void *context)
{
    blocks_visit(cache, drop_if_doomed, &(struct purge){cache, doomed, context});
}
