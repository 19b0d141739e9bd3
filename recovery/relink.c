/* The second half of replay: from slots and containers to a working index. */
#include <errno.h>
#include <stdlib.h>

#include "cache-core/flash/block.h"
#include "cache-core/flash/container-restore.h"
#include "cache-core/flash/summary.h"
#include "cache-core/volume/order.h"
#include "common/checksum.h"
#include "common/scratch.h"
#include "recovery/replay.h"
#include "recovery/work-list.h"
#include "redundancy/salvage.h"

enum {
    WAVE_STRIPS = 64
};

struct summary_wave {
    struct cache *cache;
    uint8_t *memory;
    uint32_t count;
    uint32_t strips[WAVE_STRIPS];
    struct array_io ios[WAVE_STRIPS];
};

struct summary_check {
    struct cache *cache;
    struct summary_place place;
};

static bool verify_summary(const void *context, const uint8_t *stored)
{
    const struct summary_check *check = context;
    return summary_verify(check->cache, &check->place, stored);
}

/* Without its summary, a strip loses only clean blocks: the journal names the dirty ones in full.
 */
static void apply_summary(struct cache *cache, uint32_t strip, uint8_t *rows, bool was_read)
{
    const struct container *container = container_at(cache, strip_at(cache, strip)->container);
    struct summary_check check = {cache, {container->serial, strip, cache->geometry.data_rows}};

    for (; check.place.row < cache->geometry.rows; check.place.row++, rows += BLOCK_BYTES) {
        struct salvage salvage = {cache->array,
                                  container->layout,
                                  strip_at(cache, strip)->position,
                                  check.place.row,
                                  verify_summary,
                                  &check,
                                  .blameless = UINT32_MAX,
                                  .no_repair = true};
        if ((!was_read || !summary_apply(cache, &check.place, rows)) &&
            !salvage_block(&salvage, rows))
            summary_apply(cache, &check.place, rows);
    }
}

static void run_wave(struct summary_wave *wave)
{
    array_run(wave->cache->array, wave->ios, wave->count);
    for (uint32_t i = 0; i < wave->count; i++)
        apply_summary(wave->cache, wave->strips[i], wave->ios[i].buffer, !wave->ios[i].result);
    wave->count = 0;
}

static bool needs_summary(const struct cache *cache, uint32_t strip)
{
    for (uint32_t row = 0; row < cache->geometry.data_rows; row++) {
        struct entry entry = index_get(cache->index, make_slot(cache, strip, row));
        if (entry.flags && !entry.mask)
            return true;
    }
    return false;
}

static int read_summaries(struct cache *cache)
{
    uint32_t rows = cache->geometry.rows - cache->geometry.data_rows;
    SCRATCH_SCOPE(memory, WAVE_STRIPS * BLOCK_BYTES * rows);
    struct summary_wave wave = {.cache = cache, .memory = memory.bytes};
    if (!memory.bytes)
        return -ENOMEM;

    for (uint32_t strip = 0; strip < strips_end(cache); strip++) {
        const struct strip *place = strip_at(cache, strip);
        if (!place->in_use)
            index_clear(cache->index, make_slot(cache, strip, 0), cache->geometry.data_rows);
        if (!place->in_use || !needs_summary(cache, strip))
            continue;

        const struct layout *layout = container_at(cache, place->container)->layout;
        member_set members =
            layout_strip_members(layout, place->position) & array_readable(cache->array);
        uint8_t *buffer = wave.memory + wave.count * BLOCK_BYTES * rows;
        if (!members) {
            apply_summary(cache, strip, buffer, false);
            continue;
        }
        chunk_ref chunk =
            layout_copy_on(layout, place->position, array_pick_reader(cache->array, members));
        wave.strips[wave.count] = strip;
        wave.ios[wave.count++] = array_chunk_io(cache->array, DEVICE_OP_READ, chunk,
                                                cache->geometry.data_rows, rows, buffer);
        if (wave.count == WAVE_STRIPS)
            run_wave(&wave);
    }
    run_wave(&wave);
    return 0;
}

static bool survives(const struct replay *replay, const struct volume *volume,
                     const struct entry *entry)
{
    if (!volume || !entry->mask || replay->past.all_void)
        return false;
    /* A delta log that has lost its newest changes looks whole, and would make parity wrong. */
    if (replay->damaged && key_space(entry->key) == SPACE_SHELF)
        return false;
    if (entry->flags & ENTRY_DIRTY)
        return (entry->flags & ENTRY_LIVE) ||
               (volume->order && key_space(entry->key) == SPACE_DATA);
    if (replay->past.clean_void || replay->damaged)
        return false;
    return replay->staged ||
           !region_set_has(&volume->record.intents, volume_region(volume, key_block(entry->key)));
}

/* Keeps an even sample of the volume's clean blocks. */
static void offer_sample(struct volume *volume, uint64_t block)
{
    uint64_t seen = volume->sample_candidates++;
    uint64_t place = seen < SAMPLE_BLOCKS ? seen : (hash_u64(seen) >> 32) * (seen + 1) >> 32;
    if (place < SAMPLE_BLOCKS)
        volume->samples[place] = block;
}

static int link_slot(struct replay *replay, container_id_t id, slot_t slot,
                     struct number_list *ordered)
{
    struct cache *cache = replay->applier.cache;
    struct entry entry = index_get(cache->index, slot);
    struct entry twin;

    if (!entry.flags)
        return 0;
    struct volume *volume =
        key_volume(entry.key) < MAX_VOLUMES ? cache->volumes[key_volume(entry.key)] : NULL;
    if (!survives(replay, volume, &entry)) {
        index_clear(cache->index, slot, 1);
        return 0;
    }
    /* Only a journal with holes gives one block two versions. */
    if (replay->damaged && (entry.flags & ENTRY_LIVE) && index_find(cache->index, entry.key, &twin))
        block_remove(cache, twin.slot, DEPARTURE_INVALIDATED);
    if (entry.flags & ENTRY_LIVE)
        index_link(cache->index, slot);
    block_count_restored(cache, &entry);
    policy_arrived(cache->policy, id, slot, entry.key, ARRIVAL_RESTART, NO_SLOT, NULL);

    if (!(entry.flags & ENTRY_DIRTY))
        offer_sample(volume, key_block(entry.key));
    else if (volume->order && key_space(entry.key) == SPACE_DATA)
        return number_list_add(ordered, slot);
    return 0;
}

/* Epochs wrap, so they are sorted by their distance from any one of the same volume. */
static int refill_orders(struct cache *cache, struct number_list *slots)
{
    uint32_t *origins = slots->count ? calloc(MAX_VOLUMES, sizeof(uint32_t)) : NULL;
    int err = origins || !slots->count ? 0 : -ENOMEM;

    for (size_t i = 0; i < slots->count && !err; i++)
        origins[key_volume(index_get(cache->index, (slot_t)slots->items[i]).key)] =
            cache->order_places[slots->items[i]] + INT32_MAX;
    for (size_t i = 0; i < slots->count && !err; i++) {
        slot_t slot = (slot_t)slots->items[i];
        slots->items[i] |= (uint64_t)(cache->order_places[slot] -
                                      origins[key_volume(index_get(cache->index, slot).key)])
                           << 32;
    }
    number_list_sort(slots);
    for (size_t i = 0; i < slots->count && !err; i++) {
        struct entry entry = index_get(cache->index, (slot_t)slots->items[i]);
        struct order *order = cache->volumes[key_volume(entry.key)]->order;
        if (!entry.flags)
            continue;
        order_set_epoch(order, cache->order_places[entry.slot]);
        err = order_push(order, entry.slot, cache_now_ns(cache));
    }
    free(origins);
    return err;
}

static int prepare_volumes(const struct replay *replay)
{
    struct cache *cache = replay->applier.cache;

    for (size_t id = 0; id < MAX_VOLUMES; id++) {
        struct volume *volume = cache->volumes[id];
        if (!volume)
            continue;
        if (!volume->record.region_shift) {
            volume_free(volume);
            continue;
        }
        if (replay->past.clean_void || replay->past.all_void || replay->damaged)
            volume->record.fingerprint.valid = 0;
        /* After a power cut, no one expects unflushed writes to be there. */
        volume->record.owes_an_error &= replay->staged;
        if (volume->record.ordered && !(volume->order = order_create(cache)))
            return -ENOMEM;
    }
    return 0;
}

/* Oldest first, which is the order that destage and the policy want. */
static int link_containers(struct replay *replay)
{
    struct cache *cache = replay->applier.cache;
    struct number_list ordered = {0};
    struct work_list list = {0};

    int err = work_list_reset(&list, containers_end(cache));
    for (container_id_t id = 0; id < containers_end(cache) && !err; id++) {
        if (container_in_use(container_at(cache, id)))
            work_list_add(&list, cache, container_at(cache, id), container_at(cache, id)->serial);
    }
    if (!err)
        work_list_sort(&list, cache);
    for (uint32_t i = 0; i < list.count && !err; i++) {
        struct container *container = container_at(cache, list.items[i].id);
        for (uint32_t strip = 0; strip < container->layout->strips; strip++) {
            slot_t first = make_slot(cache, container->strips[strip], 0);
            for (slot_t slot = first; slot < first + cache->geometry.data_rows && !err; slot++)
                err = link_slot(replay, list.items[i].id, slot, &ordered);
        }
        container_announce(cache, container);
        if (!container->occupied)
            container_note_change(cache, container);
    }
    if (!err)
        err = refill_orders(cache, &ordered);
    free(ordered.items);
    free(list.items);
    return err;
}

int replay_build_index(struct replay *replay, struct error *error)
{
    struct cache *cache = replay->applier.cache;

    if (containers_finish_restore(cache) && !replay->damaged && !cache->options.salvage)
        return error_set(error, EBADMSG,
                         "the journal gives two containers the same space; pass salvage=true to "
                         "keep one of them");

    cache_unlock(cache);
    int err = read_summaries(cache);
    cache_lock(cache);
    if (!err)
        err = prepare_volumes(replay);
    if (!err)
        err = link_containers(replay);
    LIST_EACH (link, &cache->volume_list) {
        struct volume *volume = CONTAINER_OF(link, struct volume, link);
        if (volume->order)
            order_close_epoch(volume->order);
    }
    return err ? error_set(error, -err, "out of memory while rebuilding the index") : 0;
}
