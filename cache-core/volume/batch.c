#include "cache-core/volume/batch.h"

#include <stdlib.h>

#include "cache-core/flash/block.h"
#include "cache-core/flash/stream.h"
#include "cache-core/volume/order.h"
#include "common/sort.h"

enum {
    MAX_BATCH_BLOCKS = 32768,
    MIN_BATCH_BLOCKS = 64,
    /* How many slots one batch may look at under the lock, once it has found any. */
    MAX_SCANNED_SLOTS = 4 * MAX_BATCH_BLOCKS,
};

static bool is_destageable(const struct entry *entry)
{
    return (entry->flags & (ENTRY_DIRTY | ENTRY_LOST)) == ENTRY_DIRTY;
}

static bool add_item(struct batch *batch, struct batch_item item)
{
    if (batch->count == batch->capacity)
        return false;
    batch->items[batch->count++] = item;
    return true;
}

static bool is_in_scope(const struct volume *volume, enum batch_scope scope,
                        const struct entry *entry)
{
    if (scope == BATCH_OWED)
        return ((entry->flags & ENTRY_PHASE) != 0) != volume->phase;
    return scope != BATCH_SETTLED || stream_is_durable(volume->cache, entry->slot);
}

/* Returns whether the container has blocks for this volume to destage, in the scope or not. */
static bool gather_from(const struct volume *volume, enum batch_scope scope, struct batch *batch,
                        struct container *container)
{
    const struct cache *cache = volume->cache;
    bool found = false;

    container->dirty_volumes = 0;
    for (uint32_t strip = 0; strip < container->layout->strips; strip++) {
        for (uint32_t row = 0; row < cache->geometry.data_rows; row++) {
            struct entry entry =
                index_get(cache->index, make_slot(cache, container->strips[strip], row));
            if (!is_destageable(&entry) || key_space(entry.key) != SPACE_DATA)
                continue;
            container->dirty_volumes |= container_volume_bit(key_volume(entry.key));
            if (key_volume(entry.key) != volume->record.id)
                continue;
            found = true;
            if (is_in_scope(volume, scope, &entry))
                add_item(batch, (struct batch_item){.block = key_block(entry.key)});
        }
    }
    return found;
}

/* Containers stay on the list for other volumes' sake, and must not be searched again and again. */
static void gather_oldest(struct volume *volume, enum batch_scope scope, struct batch *batch,
                          uint32_t goal)
{
    const struct cache *cache = volume->cache;
    uint64_t scanned = 0;
    bool found = false;

    LIST_EACH (link, containers_dirty(cache)) {
        struct container *container = CONTAINER_OF(link, struct container, dirty_link);
        if (container->dirty_number < volume->destager.search_from)
            continue;
        if ((container->dirty_volumes & container_volume_bit(volume->record.id)) &&
            container->dirty != container->lost) {
            found |= gather_from(volume, scope, batch, container);
            scanned += batch->count ? container_slots(cache, container) : 0;
        }
        if (!found)
            volume->destager.search_from = container->dirty_number + 1;
        if (batch->count >= goal || scanned >= MAX_SCANNED_SLOTS)
            return;
    }
}

static void gather_epoch(const struct volume *volume, struct batch *batch)
{
    const struct order *order = volume->order;
    uint32_t end = order_oldest_end(order, min_u32(batch->capacity, MAX_BATCH_BLOCKS));

    for (uint32_t place = order_head(order); place != end; place++) {
        slot_t slot = order_slot_at(order, place);
        if (slot != NO_SLOT)
            add_item(batch, (struct batch_item){
                                .block = key_block(index_get(volume->cache->index, slot).key),
                                .place = place});
    }
}

static void sort_items(struct batch *batch)
{
    uint32_t count = 0;

    qsort(batch->items, batch->count, sizeof(batch->items[0]), compare_leading_u64);
    for (uint32_t i = 0; i < batch->count; i++) {
        if (!count || batch->items[count - 1].block != batch->items[i].block)
            batch->items[count++] = batch->items[i];
    }
    batch->count = count;
}

static bool add_if_dirty(struct volume *volume, struct batch *batch, uint64_t block)
{
    struct entry entry;
    index_find(volume->cache->index, volume_key(volume, block), &entry);
    return is_destageable(&entry) && add_item(batch, (struct batch_item){.block = block});
}

/* A dirty neighbour costs the disk next to nothing, however young it is. */
static void add_neighbours(struct volume *volume, struct batch *batch)
{
    uint32_t count = batch->count;
    uint64_t floor = 0;

    for (uint32_t i = 0; i < count; i++) {
        uint64_t ceiling = i + 1 < count ? batch->items[i + 1].block : WHOLE_VOLUME.end;
        for (uint64_t block = batch->items[i].block;
             block > floor && add_if_dirty(volume, batch, block - 1);)
            block--;
        for (floor = batch->items[i].block + 1;
             floor < ceiling && add_if_dirty(volume, batch, floor);)
            floor++;
    }
}

static void complete_stripe(struct volume *volume, struct batch *batch, uint32_t first,
                            uint32_t end, uint64_t stripe_blocks)
{
    uint32_t count = batch->count;
    uint64_t start = round_down(batch->items[first].block, stripe_blocks);

    for (uint64_t block = start; block < start + stripe_blocks; block++) {
        struct entry entry;
        if (first < end && batch->items[first].block == block) {
            first++;
        } else if (!index_find(volume->cache->index, volume_key(volume, block), &entry) ||
                   entry.mask != FULL_MASK || (entry.flags & (ENTRY_PATCHED | ENTRY_LOST)) ||
                   !add_item(batch, (struct batch_item){.block = block, .filler = true})) {
            batch->count = count;
            return;
        }
    }
}

/* A RAID writes a whole stripe without reading anything. */
static void complete_stripes(struct volume *volume, struct batch *batch, uint64_t stripe_blocks)
{
    for (uint32_t first = 0, end, count = batch->count; first < count; first = end) {
        uint64_t stripe = batch->items[first].block / stripe_blocks;
        for (end = first; end < count && batch->items[end].block / stripe_blocks == stripe;)
            end++;
        if (end - first >= stripe_blocks / 4)
            complete_stripe(volume, batch, first, end, stripe_blocks);
    }
}

struct batch *batch_gather(struct volume *volume, enum batch_scope scope)
{
    struct cache *cache = volume->cache;
    uint64_t dirty = volume_dirty_blocks(volume) + volume->lost_blocks;
    uint64_t stripe_blocks = volume->backend.device->stripe_bytes / BLOCK_BYTES;
    uint32_t goal =
        (uint32_t)min_u64(scope == BATCH_OLDEST ? dirty / 2 + 1 : dirty, MAX_BATCH_BLOCKS);
    uint32_t capacity =
        (uint32_t)min_u64(4 * dirty, 2 * (uint64_t)MAX_BATCH_BLOCKS) + MIN_BATCH_BLOCKS;
    struct batch *batch = malloc(sizeof(*batch) + capacity * sizeof(batch->items[0]));
    if (!batch)
        return NULL;

    bool ordered = volume->order != NULL;
    *batch = (struct batch){.capacity = capacity};
    if (ordered)
        gather_epoch(volume, batch);
    else
        gather_oldest(volume, scope, batch, goal);

    cache_unlock(cache);
    sort_items(batch);
    if (!ordered && batch->count < dirty) {
        add_neighbours(volume, batch);
        sort_items(batch);
    }
    if (!ordered && stripe_blocks > 1) {
        complete_stripes(volume, batch, stripe_blocks);
        sort_items(batch);
    }
    cache_lock(cache);
    return batch;
}

bool batch_resolve(const struct volume *volume, const struct batch_item *item, struct entry *entry)
{
    struct index *index = volume->cache->index;

    if (volume->order) {
        slot_t slot = order_slot_at(volume->order, item->place);
        if (slot != NO_SLOT)
            *entry = index_get(index, slot);
        return slot != NO_SLOT;
    }
    if (!index_find(index, volume_key(volume, item->block), entry))
        return false;
    return (entry->flags & ENTRY_DIRTY) || (item->filler && !(entry->flags & ENTRY_PATCHED));
}
