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

#define FIRST_REJOIN_NS (250 * NS_PER_MS)
#define PROBE_LIMIT_NS (2 * NS_PER_S)
#define LAST_REJOIN_NS (300 * NS_PER_S)

static struct member_info info_of(const struct engine *engine, uint32_t member)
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
        if (strcmp(info_of(engine, member).name, name) == 0 &&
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
    if (!err && (cache->topology.placeable & member_bit(member)))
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

static int retire(struct engine *engine, uint32_t member)
{
    commit_lead(engine->cache);
    int err = array_retire(engine->array, member);
    commit_resign(engine->cache);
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
        (void)retire(engine, (uint32_t)member);
    return err ? err : member;
}

static int readmit(struct engine *engine, uint32_t member, struct device *device,
                   struct error *error)
{
    struct cache *cache = engine->cache;
    struct device *previous = info_of(engine, member).device;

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

static int recognise(struct engine *engine, struct device *device)
{
    cache_unlock(engine->cache);
    int member = array_recognise(engine->array, device);
    cache_lock(engine->cache);
    return member;
}

int engine_add(struct engine *engine, struct device *device, const char *domain,
               char name[MEMBER_NAME_BYTES], struct error *error)
{
    LOCK_SCOPE(&engine->cache->mutex);
    engine_begin_admin(engine);

    device->timeout_ms = engine->cache->options.ssd_timeout_ms;
    int member = recognise(engine, device);
    int err = member >= 0 ? readmit(engine, (uint32_t)member, device, error) : 0;
    if (member < 0)
        member = enrol(engine, device, domain, -1, error);
    if (member >= 0)
        memcpy(name, info_of(engine, (uint32_t)member).name, MEMBER_NAME_BYTES);

    engine_end_admin(engine);
    return member < 0 ? member : err;
}

static bool is_emptied(struct engine *engine, void *context)
{
    uint32_t member = *(const uint32_t *)context;

    cache_refresh(engine->cache);
    return !(engine->cache->topology.leaving & member_bit(member)) ||
           !topology_ssds(&engine->cache->topology) || !info_of(engine, member).used_chunks;
}

static int empty_member(struct engine *engine, uint32_t member, const struct cancel *cancel,
                        struct error *error)
{
    struct cache *cache = engine->cache;

    if (!(topology_ssds(&cache->topology) & ~member_bit(member)))
        return error_set(
            error, EBUSY,
            "%s is the last working device; add an SSD first, or drain and stop the server",
            info_of(engine, member).name);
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
                         info_of(engine, member).name);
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
            info_of(engine, member).name);
    /* No SSD is left to record it on, and the device is free either way. */
    (void)retire(engine, member);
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

static int replace_member(struct engine *engine, uint32_t member, struct device *device,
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
    int known = member < 0 ? -ENOENT : recognise(engine, device);
    int err = member;
    if (known >= 0 && (engine->cache->topology.readable & member_bit((uint32_t)known)))
        err = error_set(error, EEXIST, "%s is in the array already; use another device",
                        device->path);
    else if (known >= 0 && lost_depends_on(engine->cache, (uint32_t)known))
        err = error_set(error, EBUSY,
                        "%s may hold the only copy of dirty data; use `larder add` to take it back",
                        device->path);
    else if (member >= 0)
        err = replace_member(engine, (uint32_t)member, device, cancel, error);

    engine_end_admin(engine);
    return err;
}

int engine_add_spare(struct engine *engine, struct device *device, struct error *error)
{
    LOCK_SCOPE(&engine->cache->mutex);

    if (engine->spare_count == MAX_SSDS)
        return error_set(error, ENOSPC, "an array has at most %d spares", MAX_SSDS);
    int err = array_check_device(engine->array, device, error);
    if (err)
        return err;
    engine->spares[engine->spare_count++] = device;
    cache_wake_job(engine->cache, JOB_REPAIR);
    return 0;
}

static void forget_spare(struct engine *engine, uint32_t place)
{
    memmove(&engine->spares[place], &engine->spares[place + 1],
            (--engine->spare_count - place) * sizeof(struct device *));
}

int engine_remove_spare(struct engine *engine, struct device *device)
{
    LOCK_SCOPE(&engine->cache->mutex);
    int err = 0;

    engine_begin_admin(engine);
    for (uint32_t member = 0; member < MAX_MEMBERS; member++) {
        if (info_of(engine, member).device == device)
            err = -EBUSY;
    }
    for (uint32_t place = 0; place < engine->spare_count; place++) {
        if (engine->spares[place] == device)
            forget_spare(engine, place);
    }
    engine_end_admin(engine);
    return err;
}

member_set members_awaited(const struct engine *engine)
{
    const struct cache *cache = engine->cache;
    member_set awaited = 0;

    EACH_MEMBER (member, cache->topology.awaited) {
        if (cache_now_ns(cache) <
            info_of(engine, member).out_since_ns + cache->options.rejoin_wait_ms * NS_PER_MS)
            awaited |= member_bit(member);
    }
    return awaited;
}

int members_spare_target(struct engine *engine)
{
    struct cache *cache = engine->cache;
    member_set out = cache->topology.out & ~cache->topology.log;

    if (!engine->spare_count || !out)
        return -ENOENT;
    lost_review(engine);
    EACH_MEMBER (member, engine->rebuild.waiters ? out : out & ~members_awaited(engine)) {
        if (!lost_depends_on(cache, member) && (cache->state == ARRAY_UP || !cache->totals.lost))
            return (int)member;
    }
    return -ENOENT;
}

bool members_spare_step(struct engine *engine)
{
    struct error error;
    int member = engine->administering ? -ENOENT : members_spare_target(engine);
    if (member < 0)
        return false;

    engine_begin_admin(engine);
    struct device *spare = engine->spares[0];
    log_event(LOG_LEVEL_INFO, "spare-taken", "spare %s replaces %s", spare->path,
              info_of(engine, (uint32_t)member).name);
    if (replace_member(engine, (uint32_t)member, spare, NULL, &error))
        log_event(LOG_LEVEL_ERROR, "spare-failed", "the spare cannot be used: %s", error.text);
    forget_spare(engine, 0);
    engine_end_admin(engine);
    return true;
}

bool members_rejoin_step(struct engine *engine)
{
    struct cache *cache = engine->cache;
    uint64_t now_ns = cache_now_ns(cache);

    EACH_MEMBER (
        member, engine->administering || cache->state == ARRAY_DOWN ? 0 : cache->topology.awaited) {
        struct rejoin *rejoin = &engine->rejoins[member];
        struct member_info info = info_of(engine, member);
        if (now_ns < max_u64(rejoin->next_ns, info.out_since_ns + rejoin->wait_ns) || !info.device)
            continue;

        engine_begin_admin(engine);
        if (recognise(engine, info.device) == (int)member) {
            /* A member that keeps dropping out is taken back ever more slowly. */
            bool was_steady = info.out_since_ns > rejoin->next_ns + LAST_REJOIN_NS;
            rejoin->wait_ns =
                was_steady ? 0
                           : min_u64(max_u64(2 * rejoin->wait_ns, FIRST_REJOIN_NS), LAST_REJOIN_NS);
            (void)readmit(engine, member, info.device, NULL);
        }
        now_ns = cache_now_ns(cache);
        rejoin->next_ns =
            now_ns +
            min_u64(max_u64((now_ns - info.out_since_ns) / 8, FIRST_REJOIN_NS), PROBE_LIMIT_NS);
        engine_end_admin(engine);
        return true;
    }
    return false;
}

static bool is_replaced(const struct engine *engine, uint32_t member)
{
    EACH_MEMBER (other, engine->cache->topology.placeable) {
        if (strcmp(info_of(engine, other).name, info_of(engine, member).name) == 0)
            return true;
    }
    return false;
}

static bool is_done_with(struct engine *engine, uint32_t member)
{
    if (engine->cache->topology.leaving & member_bit(member))
        return !info_of(engine, member).used_chunks;
    return is_replaced(engine, member) && !lost_depends_on(engine->cache, member);
}

bool members_retire_step(struct engine *engine)
{
    const struct topology *topology = &engine->cache->topology;

    EACH_MEMBER (member, engine->administering ? 0 : topology->leaving | topology->out) {
        /* With no other SSD left, one that was leaving has to stay. */
        if (!topology_ssds(topology) && (topology->leaving & member_bit(member))) {
            array_set_leaving(engine->array, member, false);
            return true;
        }
        if (!is_done_with(engine, member))
            continue;
        engine_begin_admin(engine);
        (void)retire(engine, member);
        engine_end_admin(engine);
        return true;
    }
    return false;
}
