#include "cache-core/volume/direct.h"

#include <errno.h>

#include "cache-core/flash/block.h"
#include "cache-core/flash/codec.h"
#include "cache-core/journal/commit.h"
#include "cache-core/journal/record.h"
#include "cache-core/volume/backend.h"
#include "cache-core/volume/claims.h"
#include "cache-core/volume/deferral.h"
#include "cache-core/volume/drain.h"
#include "cache-core/volume/offline.h"

/* Locked, with room for a record. Returns true if the block is dirty. */
typedef bool block_step(struct volume *volume, const struct direct *direct, struct entry *entry);

static bool before_change(struct volume *volume, const struct direct *direct, struct entry *entry)
{
    struct cache *cache = volume->cache;

    if (entry->flags & ENTRY_DIRTY) {
        /* A destage may have written it already, and be about to call it clean. */
        entry->flags |= ENTRY_FRAGILE;
        block_set(cache, entry);
        return true;
    }
    if (direct->kind == DIRECT_DELTA && key_space(entry->key) == SPACE_DATA) {
        entry->flags |= ENTRY_PATCHED;
        block_set(cache, entry);
        record_kill(cache, entry->slot, 1);
    } else {
        block_drop(cache, entry->slot);
    }
    return false;
}

static bool after_change(struct volume *volume, const struct direct *direct, struct entry *entry)
{
    if (!(entry->flags & ENTRY_DIRTY))
        return false;

    entry->mask &=
        (uint8_t)~sectors_touched(key_block(entry->key), direct->size_bytes, direct->offset);
    /* Sectors beyond the end of the volume do not count. */
    entry->mask &= sectors_touched(key_block(entry->key), volume->device.size_bytes, 0);
    if (entry->mask) {
        block_update(volume->cache, entry);
    } else {
        block_drop(volume->cache, entry->slot);
        volume->trimmed_dirty_blocks += direct->kind == DIRECT_TRIM;
    }
    return true;
}

static bool visit_key(struct volume *volume, const struct direct *direct, block_key_t key,
                      block_step *step)
{
    struct cache *cache = volume->cache;
    struct entry entry;

    if (!index_find(cache->index, key, &entry))
        return false;
    LOCK_SCOPE(&cache->mutex);
    commit_make_room(cache);
    return index_find(cache->index, key, &entry) && step(volume, direct, &entry);
}

/* Returns true if any block was dirty. */
static bool visit_range(struct volume *volume, const struct direct *direct, block_step *step)
{
    struct span span = span_of(direct->size_bytes, direct->offset);
    bool any_dirty = false;

    for (uint64_t block = span.first; block < span.end;) {
        if (!volume->regions[volume_region(volume, block)].cached) {
            block = volume_region_end(volume, block);
            continue;
        }
        any_dirty |= visit_key(volume, direct, volume_key(volume, block), step);
        if (volume->delta)
            visit_key(volume, direct, make_key(volume->record.id, SPACE_BASE, block), step);
        block++;
    }
    return any_dirty;
}

static int apply(struct volume *volume, const struct direct *direct)
{
    struct device *device = volume->backend.device;

    if (direct->data)
        volume->backend.written_bytes += direct->size_bytes;
    switch (direct->kind) {
    case DIRECT_WRITE:
        return device_write(device, direct->data, direct->size_bytes, direct->offset);
    case DIRECT_DELTA:
        return deferral_write(volume, direct->data, direct->current, direct->size_bytes,
                              direct->offset);
    case DIRECT_TRIM:
        return device_trim(device, direct->size_bytes, direct->offset);
    case DIRECT_ZERO:
        return device_zero(device, direct->size_bytes, direct->offset, direct->zero_flags);
    }
    return -EINVAL;
}

static bool is_unrecorded(const struct cache *cache)
{
    return cache->state == ARRAY_DOWN || cache->state == ARRAY_EMPTYING;
}

/* Returns -EAGAIN, with the backend untouched, if the array went down first. */
static int change_claimed(struct volume *volume, const struct direct *direct)
{
    struct cache *cache = volume->cache;
    CLAIM_SCOPE(volume->backend_claims, span_of(direct->size_bytes, direct->offset), true);
    bool any_dirty = visit_range(volume, direct, before_change);

    cache_lock(cache);
    bool unrecorded = is_unrecorded(cache);
    uint64_t failures = volume->backend.failures;
    cache_unlock(cache);
    if (unrecorded)
        return -EAGAIN;

    int err = apply(volume, direct);
    if (err || !any_dirty)
        return err == -EAGAIN ? -EIO : err;

    cache_lock(cache);
    err = backend_flush(volume, failures);
    cache_unlock(cache);
    if (!err)
        visit_range(volume, direct, after_change);
    return err == -EAGAIN ? -EIO : err;
}

static int try_change(struct volume *volume, const struct direct *direct)
{
    struct cache *cache = volume->cache;
    struct change change = {.span = span_of(direct->size_bytes, direct->offset), .direct = true};

    int err = offline_pass_through(cache);
    if (!err && volume->order)
        err = drain_closed_epochs(volume);
    if (err)
        return err == -ENODEV && is_unrecorded(cache) ? -EAGAIN : err;
    if (backend_begin_change(volume, &change))
        return is_unrecorded(cache) ? -EAGAIN : -EIO;

    cache_unlock(cache);
    backend_enter(volume);
    err = change_claimed(volume, direct);
    backend_leave(volume);
    cache_lock(cache);
    backend_end_change(volume, &change);

    /* If the array went down meanwhile, it still has the old dirty blocks on record. */
    return err ? err : offline_pass_through(cache);
}

int direct_change(struct volume *volume, const struct direct *direct)
{
    LOCK_SCOPE(&volume->cache->mutex);
    int err;
    do
        err = try_change(volume, direct);
    while (err == -EAGAIN);
    return err;
}

void direct_forget(struct volume *volume, const struct direct *direct)
{
    struct direct plain = {
        .kind = DIRECT_WRITE, .offset = direct->offset, .size_bytes = direct->size_bytes};
    visit_range(volume, &plain, before_change);
}
