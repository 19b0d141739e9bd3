#include "recovery/members.h"

#include <errno.h>

#include "cache-core/flash/index.h"
#include "cache-core/journal/commit.h"
#include "cache-core/journal/journal.h"
#include "cache-core/journal/snapshot.h"
#include "cache-core/journal/staging.h"
#include "cache-core/volume/offline.h"

struct member_info member_info_of(const struct engine *engine, uint32_t member)
{
    struct member_info info;
    array_member_info(engine->array, member, &info);
    return info;
}

/* An array that was left behind starts again from an empty journal, which is true of it. */
static int revive(struct engine *engine, uint32_t member)
{
    struct cache *cache = engine->cache;
    struct journal *journal = cache->journal;
    uint64_t epoch;

    runtime_random(cache->runtime, &journal->log_id, sizeof(journal->log_id));
    runtime_random(cache->runtime, &epoch, sizeof(epoch));
    journal->start_page = journal->head_page;
    commit_set_round(cache, commit_open_round(cache) + 2);
    struct journal_anchor anchor = commit_anchor(cache, journal->start_page);

    commit_lead(cache);
    int err = array_move_anchor(engine->array, &anchor, member_bit(member));
    commit_resign(cache);
    if (err || !cache->topology.readable)
        return -ENODEV;

    staging_adopt(cache->staging, journal->log_id, commit_open_round(cache), epoch, false);
    snapshot_reset(cache);
    cache->state = ARRAY_UP;
    err = snapshot_take(cache);
    cache->admitting = !err;
    return err;
}

static int finish_joining(struct engine *engine, uint32_t member, const struct device *device,
                          struct error *error)
{
    struct cache *cache = engine->cache;
    uint64_t flash_blocks = cache->limits.member_chunks * cache->geometry.rows;

    if (flash_blocks > cache->geometry.flash_blocks) {
        cache->geometry.flash_blocks = flash_blocks;
        index_grow(cache->index, flash_blocks);
    }
    offline_sweep(cache);
    int err = cache->state == ARRAY_PASSING ? revive(engine, member) : snapshot_take(cache);
    if (!err && ((cache->topology.placeable | cache->topology.leaving) & member_bit(member)))
        return 0;
    return error_set(error, EIO, "%s failed while it was joining; check it, or use another device",
                     device->path);
}

int members_check_changeable(struct engine *engine, struct error *error)
{
    if (!offline_pass_through(engine->cache)) {
        offline_sweep(engine->cache);
        return 0;
    }
    return error_set(error, EIO,
                     "no SSD is left, and they hold dirty data or state-dir= cannot be written; "
                     "restart the server with them, or give the data up with "
                     "`larder lost --accept` first");
}

static int check_growth(const struct engine *engine, const struct device *device,
                        uint64_t replaced_chunks, struct error *error)
{
    const struct cache *cache = engine->cache;
    const struct geometry *geometry = &cache->geometry;
    uint64_t chunks = device->size_bytes / (geometry->rows * BLOCK_BYTES);

    if (cache->limits.member_chunks + chunks > geometry->strip_limit)
        return error_set(
            error, EFBIG,
            "%s would grow the array more than sixteenfold; drain it, and format a new one",
            device->path);
    if (snapshot_base_bytes(geometry, minus_u64(chunks, replaced_chunks)) >
        snapshot_fixed_room_bytes(cache))
        return error_set(
            error, ENOSPC,
            "the journal has no room for the chunks of %s; run `larder drain` and try again, or "
            "format with a larger --journal-size",
            device->path);
    return 0;
}

int member_retire(struct engine *engine, uint32_t member)
{
    commit_lead(engine->cache);
    bool healthy = array_readable(engine->array) & member_bit(member);
    int err = array_retire(engine->array, member);
    commit_resign(engine->cache);
    if (err == -EBUSY)
        return err;

    cache_unlock(engine->cache);
    array_free_device(engine->array, member, healthy && !err);
    cache_lock(engine->cache);
    return err;
}

int member_check_room(struct engine *engine, const struct device *device, int heir_of,
                      struct error *error)
{
    int err = members_check_changeable(engine, error);
    if (err)
        return err;
    return check_growth(engine, device, heir_of < 0 ? 0 : engine->cache->topology.chunks[heir_of],
                        error);
}

int member_enrol(struct engine *engine, struct device *device, const char *domain, int heir_of,
                 struct error *error)
{
    struct cache *cache = engine->cache;

    int err = member_check_room(engine, device, heir_of, error);
    if (err)
        return err;

    cache_unlock(cache);
    err = array_erase(engine->array, device, error);
    cache_lock(cache);
    if (err)
        return err;
    commit_lead(cache);
    int member = array_enrol(engine->array, device, domain, heir_of, error);
    commit_resign(cache);
    if (member < 0)
        return member;

    err = finish_joining(engine, (uint32_t)member, device, error);
    if (err)
        (void)member_retire(engine, (uint32_t)member);
    return err ? err : member;
}

int member_readmit(struct engine *engine, uint32_t member, struct device *device,
                   struct error *error)
{
    struct cache *cache = engine->cache;
    struct device *previous = member_info_of(engine, member).device;

    int err = members_check_changeable(engine, error);
    if (err)
        return err;
    commit_lead(cache);
    err = array_readmit(engine->array, member, device, error);
    commit_resign(cache);
    if (err)
        return err;

    err = finish_joining(engine, member, device, error);
    if (err && device != previous) {
        cache_unlock(cache);
        array_drop_device(engine->array, member, previous);
        cache_lock(cache);
    }
    return err;
}

int member_recognise(struct engine *engine, struct device *device, struct error *error)
{
    cache_unlock(engine->cache);
    int member = array_recognise(engine->array, device, error);
    cache_lock(engine->cache);
    return member;
}

/* A member whose superblocks were destroyed comes back empty, but under its own name. */
static int enrol_unlabelled(struct engine *engine, struct device *device, const char *domain,
                            struct error *error)
{
    EACH_MEMBER (member, engine->cache->topology.out) {
        if (member_info_of(engine, member).device != device)
            continue;
        int heir = member_enrol(engine, device, domain, (int)member, error);
        if (heir >= 0)
            (void)member_retire(engine, member);
        return heir;
    }
    return member_enrol(engine, device, domain, -1, error);
}

int engine_add(struct engine *engine, struct device *device, const char *domain,
               char name[MEMBER_NAME_BYTES], struct error *error)
{
    LOCK_SCOPE(&engine->cache->mutex);
    engine_begin_admin(engine);

    device->timeout_ms = engine->cache->options.ssd_timeout_ms;
    int member = member_recognise(engine, device, error);
    int err = member >= 0 ? member_readmit(engine, (uint32_t)member, device, error) : 0;
    if (member == -ENOENT)
        member = enrol_unlabelled(engine, device, domain, error);
    if (member >= 0)
        memcpy(name, member_info_of(engine, (uint32_t)member).name, MEMBER_NAME_BYTES);

    engine_end_admin(engine);
    return member < 0 ? member : err;
}
