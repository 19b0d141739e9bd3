#include "cache-core/flash/append.h"

#include <errno.h>

#include "cache-core/flash/block.h"
#include "cache-core/flash/reclaim.h"
#include "cache-core/flash/stream.h"
#include "cache-core/journal/commit.h"
#include "cache-core/journal/record.h"
#include "cache-core/journal/snapshot.h"
#include "cache-core/journal/staging.h"
#include "cache-core/volume/order.h"
#include "cache-core/volume/volume.h"

enum {
    MAX_ATTEMPTS = 256,   /* at making room for one block */
    CRAMPED_ATTEMPTS = 8, /* while rebuild finds that only destage can make any */
};

static enum stream choose_stream(const struct new_block *block, bool dirty)
{
    bool hot = block->placement == PLACE_HOT;

    if (key_space(block->key) == SPACE_SHELF)
        return STREAM_SHELF;
    switch (block->tagged_class) {
    case CLASS_METADATA:
        return STREAM_TAGGED_0;
    case CLASS_DIRTY:
        return STREAM_TAGGED_1;
    case CLASS_HOT:
        return dirty ? STREAM_TAGGED_2_DIRTY : STREAM_TAGGED_2;
    case CLASS_COLD:
        return dirty ? STREAM_TAGGED_3_DIRTY : STREAM_TAGGED_3;
    default:
        if (dirty)
            return hot ? STREAM_DIRTY_HOT : STREAM_DIRTY_COLD;
        return hot ? STREAM_CLEAN_HOT : STREAM_CLEAN_COLD;
    }
}

/* Finds what the block supersedes, and works out its entry. False if it is not wanted any more. */
static bool plan_entry(struct cache *cache, const struct append *append,
                       const struct new_block *block, struct entry *old, struct entry *entry)
{
    const struct volume *volume = cache->volumes[key_volume(block->key)];
    *entry = (struct entry){block->key, NO_SLOT, block->stored.check, block->mask,
                            (uint8_t)(ENTRY_LIVE | block->flags)};

    if (append->rule == APPEND_MOVE) {
        *old = index_get(cache->index, block->seen);
        entry->mask = old->mask;
        entry->flags = old->flags;
        return old->flags && old->key == block->key &&
               (!block->spoiled || (old->flags & ENTRY_LOST));
    }
    bool found = index_find(cache->index, block->key, old);
    if (append->rule == APPEND_FILL)
        return append->backend_failures == volume->backend.failures &&
               (!found ||
                (entry_is_clean(old) && (old->slot == block->seen || old->mask != FULL_MASK)));

    /* A drain that owes the old version owes this one. */
    if ((old->flags & (ENTRY_DIRTY | ENTRY_LOST)) == ENTRY_DIRTY)
        entry->flags |= old->flags & ENTRY_PHASE;
    else if (volume->phase)
        entry->flags |= ENTRY_PHASE;
    return true;
}

/* In ordered mode, a version from before a flush must reach the backend in its turn. */
static bool must_keep_old(const struct volume *volume, const struct append *append,
                          const struct entry *old)
{
    return append->rule == APPEND_WRITE &&
           (old->flags & (ENTRY_DIRTY | ENTRY_LOST)) == ENTRY_DIRTY &&
           order_is_before_flush(volume->order, old->slot);
}

static void set_seal(struct cache *cache, slot_t slot, const struct stored_block *stored)
{
    if (cache->cipher)
        *index_seal(cache->index, slot) = stored->seal;
}

/* The process may die part-way through the copy. The spare page then has the version recorded. */
static void overwrite(struct cache *cache, const struct append *append,
                      const struct new_block *block, const struct entry *entry, uint8_t *memory)
{
    if (!cache->dataless)
        memcpy(staging_spare_page(cache->staging), block->stored.bytes, BLOCK_BYTES);
    set_seal(cache, entry->slot, &block->stored);
    block_set(cache, entry);
    record_entry(cache, entry, &(struct succession){.old = NO_SLOT});
    if (!cache->dataless)
        memcpy(memory, block->stored.bytes, BLOCK_BYTES);
    policy_arrived(cache->policy, slot_container_id(cache, entry->slot), entry->slot, entry->key,
                   block->arrival, entry->slot, append->hint);
}

static void keep_as_base(struct cache *cache, const struct entry *old)
{
    struct entry base = *old;
    struct entry stale;

    base.key = make_key(key_volume(old->key), SPACE_BASE, key_block(old->key));
    base.flags = ENTRY_LIVE;
    if (index_find(cache->index, base.key, &stale))
        block_remove(cache, stale.slot, DEPARTURE_INVALIDATED);
    block_set(cache, &base);
    policy_arrived(cache->policy, slot_container_id(cache, base.slot), base.slot, base.key,
                   ARRIVAL_RESTART, NO_SLOT, NULL);
}

static void retire_old(struct cache *cache, const struct entry *entry, struct entry old, bool keep)
{
    const struct volume *volume = cache->volumes[key_volume(old.key)];

    if (keep) {
        old.flags &= (uint8_t)~ENTRY_LIVE;
        block_set(cache, &old);
        return;
    }
    block_remove(cache, old.slot, DEPARTURE_SUPERSEDED);
    if (volume->delta && (entry->flags & ENTRY_DIRTY) && entry_is_clean(&old) &&
        !entry_is_transient(&old) && old.mask == FULL_MASK)
        keep_as_base(cache, &old);
}

static int enqueue(struct cache *cache, const struct append *append, const struct entry *entry,
                   const struct entry *old)
{
    struct order *order = cache->volumes[key_volume(entry->key)]->order;

    if (!order || !(entry->flags & ENTRY_DIRTY) || key_space(entry->key) != SPACE_DATA)
        return 0;
    if (!(old->flags & ENTRY_DIRTY) ||
        (append->rule == APPEND_WRITE && order_is_before_flush(order, old->slot)))
        return order_push(order, entry->slot, cache_now_ns(cache));
    order_hand_over(order, old->slot, entry->slot);
    return 0;
}

static int place(struct cache *cache, const struct append *append, const struct new_block *block,
                 struct entry *entry, const struct entry *old)
{
    const struct volume *volume = cache->volumes[key_volume(block->key)];
    enum stream stream = choose_stream(block, entry->flags & ENTRY_DIRTY);
    bool keep_old = must_keep_old(volume, append, old);
    uint8_t *memory;

    if (append->rule == APPEND_WRITE && (old->flags & ENTRY_DIRTY) && !keep_old &&
        !(old->flags & ENTRY_LOST) && (memory = stream_rewritable(cache, old->slot)) &&
        stream_kinds[slot_container(cache, old->slot)->stream].tagged_class ==
            stream_kinds[stream].tagged_class) {
        entry->slot = old->slot;
        overwrite(cache, append, block, entry, memory);
        return 0;
    }
    if ((entry->flags & ENTRY_DIRTY) && (keep_old || !(old->flags & ENTRY_DIRTY)) &&
        !(stream == STREAM_SHELF ? snapshot_has_shelf_room(cache) : snapshot_dirty_room(cache)))
        return -EDQUOT;

    int err = stream_reserve(cache, stream, append->reclaiming, &entry->slot, &memory);
    if (!err)
        err = enqueue(cache, append, entry, old);
    if (err)
        return err;

    if (!cache->dataless)
        memcpy(memory, block->stored.bytes, BLOCK_BYTES);
    set_seal(cache, entry->slot, &block->stored);
    block_set(cache, entry);
    record_entry(cache, entry, &(struct succession){old->slot, keep_old});
    policy_arrived(cache->policy, slot_container_id(cache, entry->slot), entry->slot, entry->key,
                   block->arrival, keep_old ? NO_SLOT : old->slot, append->hint);
    if (old->flags)
        retire_old(cache, entry, *old, keep_old);
    stream_advance(cache, stream);
    return 0;
}

static uint32_t attempt_cost(struct cache *cache, const struct append *append, int lack)
{
    if (append->patient && reclaim_awaits_reads(cache))
        return 0;
    return lack == -ENOSPC && cache->cramped && !append->reclaiming
               ? MAX_ATTEMPTS / CRAMPED_ATTEMPTS
               : 1;
}

static int append_block(struct cache *cache, const struct append *append,
                        const struct new_block *block)
{
    struct room_search search = {.chunks = 1,
                                 .may_evict = !append->reclaiming && !append->only_if_room};

    for (uint32_t attempt = 0; attempt < MAX_ATTEMPTS;) {
        struct entry old;
        struct entry entry;

        commit_make_room(cache);
        cache_refresh(cache);
        if (cache->state != ARRAY_UP)
            return -ENODEV;
        if (!cache->admitting || !topology_ssds(&cache->topology) ||
            (append->rule == APPEND_MOVE && cache->scans))
            return -ENOSPC;
        if (!plan_entry(cache, append, block, &old, &entry))
            return 0;

        int lack = place(cache, append, block, &entry, &old);
        if (lack != -EAGAIN && lack != -ENOSPC)
            return lack ? -ENOSPC : 0;
        search.rewrites = append->rule == APPEND_WRITE && (old.flags & ENTRY_DIRTY);
        int err = lack == -EAGAIN ? commit_next(cache) : reclaim_make_room(cache, &search);
        if (err)
            return err;
        attempt += attempt_cost(cache, append, lack);
    }
    return -ENOSPC;
}

int append_blocks(struct cache *cache, const struct append *append, const struct new_block *blocks,
                  size_t count)
{
    int err = 0;

    if (!count)
        return 0;

    LOCK_SCOPE(&cache->mutex);
    for (size_t i = 0; i < count && !err; i++)
        err = append_block(cache, append, &blocks[i]);
    return err;
}
