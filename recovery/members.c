#include "recovery/members.h"

#include <errno.h>

#include "cache-core/flash/index.h"
#include "cache-core/journal/commit.h"
#include "cache-core/journal/journal.h"
#include "cache-core/journal/snapshot.h"
#include "cache-core/journal/staging.h"
#include "cache-core/volume/offline.h"
#include "common/size.h"
#include "recovery/lost.h"
#include "recovery/rebuild.h"

struct member_info member_info_of(const struct engine *engine, uint32_t member)
{
    struct member_info info;
    array_member_info(engine->array, member, &info);
    return info;
}

/* While one member replaces another they share a name, which then means the old one. */
static int find_member(const struct engine *engine, const char *name, struct error *error)
{
    const struct topology *topology = &engine->cache->topology;
    int found = -ENOENT;

    EACH_MEMBER (member, topology->readable | topology->out) {
        if (strcmp(member_info_of(engine, member).name, name) == 0 &&
            (found < 0 || !(topology->placeable & member_bit(member))))
            found = (int)member;
    }
    return found >= 0
               ? found
               : error_set(error, ENOENT,
                           "the array has no device named \"%s\"; see `larder status`", name);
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
    int err = cache->state == ARRAY_PASSING ? revive(engine, member) : snapshot_take(cache);
    if (!err && ((cache->topology.placeable | cache->topology.leaving) & member_bit(member)))
        return 0;
    return error_set(error, EIO, "%s failed while it was joining; check it, or use another device",
                     device->path);
}

static int check_can_join(struct engine *engine, struct error *error)
{
    if (!offline_pass_through(engine->cache))
        return 0;
    return error_set(
        error, EIO,
        "no SSD is left, and they hold dirty data; restart the server with them, or give "
        "the data up with `larder lost --accept` first");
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

    cache_unlock(engine->cache);
    array_free_device(engine->array, member, healthy && !err);
    cache_lock(engine->cache);
    return err;
}

/* Returns the new member. On failure the device is free again. */
static int enrol(struct engine *engine, struct device *device, const char *domain, int heir_of,
                 struct error *error)
{
    struct cache *cache = engine->cache;

    int err = check_can_join(engine, error);
    if (!err)
        err =
            check_growth(engine, device, heir_of < 0 ? 0 : cache->topology.chunks[heir_of], error);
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

    int err = check_can_join(engine, error);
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

int member_recognise(struct engine *engine, struct device *device)
{
    cache_unlock(engine->cache);
    int member = array_recognise(engine->array, device);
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
        int heir = enrol(engine, device, domain, (int)member, error);
        if (heir >= 0)
            (void)member_retire(engine, member);
        return heir;
    }
    return enrol(engine, device, domain, -1, error);
}

int engine_add(struct engine *engine, struct device *device, const char *domain,
               char name[MEMBER_NAME_BYTES], struct error *error)
{
    LOCK_SCOPE(&engine->cache->mutex);
    engine_begin_admin(engine);

    device->timeout_ms = engine->cache->options.ssd_timeout_ms;
    int member = member_recognise(engine, device);
    int err = member >= 0 ? member_readmit(engine, (uint32_t)member, device, error) : 0;
    if (member < 0)
        member = enrol_unlabelled(engine, device, domain, error);
    if (member >= 0)
        memcpy(name, member_info_of(engine, (uint32_t)member).name, MEMBER_NAME_BYTES);

    engine_end_admin(engine);
    return member < 0 ? member : err;
}

static bool is_emptied(struct engine *engine, void *context)
{
    uint32_t member = *(const uint32_t *)context;

    cache_refresh(engine->cache);
    return !(engine->cache->topology.leaving & member_bit(member)) ||
           !topology_ssds(&engine->cache->topology) || !member_info_of(engine, member).used_chunks;
}

static int empty_member(struct engine *engine, uint32_t member, const struct cancel *cancel,
                        struct error *error)
{
    struct cache *cache = engine->cache;

    if (!(topology_ssds(&cache->topology) & ~member_bit(member)))
        return error_set(
            error, EBUSY,
            "%s is the last working device; add an SSD first, or drain and stop the server",
            member_info_of(engine, member).name);
    array_set_leaving(engine->array, member, true);
    int err = rebuild_until(engine, is_emptied, &member, cancel);
    /* The others have failed meanwhile. */
    if (!err && (cache->topology.leaving & member_bit(member)) && !topology_ssds(&cache->topology))
        err = -ENOSPC;
    if (err && err != -ESHUTDOWN)
        array_set_leaving(engine->array, member, false);
    if (err == -ENOSPC)
        return error_set(error, ENOSPC,
                         "the other SSDs have no room for the data on %s; run `larder drain` first",
                         member_info_of(engine, member).name);
    return engine_explain(err, error);
}

static int remove_member(struct engine *engine, uint32_t member, bool even_if_lost,
                         const struct cancel *cancel, struct error *error)
{
    struct cache *cache = engine->cache;

    int err = cache->topology.readable & member_bit(member)
                  ? empty_member(engine, member, cancel, error)
                  : 0;
    if (err)
        return err;
    lost_review(engine);
    if (!even_if_lost && lost_depends_on(cache, member))
        return error_set(
            error, EBUSY,
            "%s holds the only copy of dirty data; bring it back, or give that up with "
            "`larder lost --accept`",
            member_info_of(engine, member).name);
    /* No SSD is left to record it on, and the device is free either way. */
    (void)member_retire(engine, member);
    return 0;
}

int engine_remove(struct engine *engine, const char *name, const struct cancel *cancel,
                  struct error *error)
{
    LOCK_SCOPE(&engine->cache->mutex);
    engine_begin_admin(engine);
    int member = find_member(engine, name, error);
    int err = member < 0 ? member : remove_member(engine, (uint32_t)member, false, cancel, error);
    engine_end_admin(engine);
    return err;
}

int member_replace_with(struct engine *engine, uint32_t member, struct device *device,
                        const struct cancel *cancel, struct error *error)
{
    struct cache *cache = engine->cache;

    int heir = enrol(engine, device, NULL, (int)member, error);
    if (heir < 0)
        return heir;
    int err = remove_member(engine, member, true, cancel, error);
    if (!err || err == -ESHUTDOWN)
        return err;

    /* The new device is a member by now, so the old one goes on leaving in the background. */
    array_set_leaving(engine->array, member, true);
    cache_refresh(cache);
    log_line(LOG_LEVEL_WARNING,
             "%s has joined, and the device that it replaces is still being emptied", device->path);
    return -EINPROGRESS;
}

int engine_replace(struct engine *engine, const char *name, struct device *device,
                   const struct cancel *cancel, struct error *error)
{
    LOCK_SCOPE(&engine->cache->mutex);
    engine_begin_admin(engine);

    device->timeout_ms = engine->cache->options.ssd_timeout_ms;
    int member = find_member(engine, name, error);
    int known = member < 0 ? -ENOENT : member_recognise(engine, device);
    int err = member;
    if (known >= 0 && (engine->cache->topology.readable & member_bit((uint32_t)known)))
        err = error_set(error, EEXIST, "%s is in the array already; use another device",
                        device->path);
    else if (known >= 0 && lost_depends_on(engine->cache, (uint32_t)known))
        err = error_set(error, EBUSY,
                        "%s may hold the only copy of dirty data; use `larder add` to take it back",
                        device->path);
    else if (member >= 0)
        err = member_replace_with(engine, (uint32_t)member, device, cancel, error);

    engine_end_admin(engine);
    return err;
}
