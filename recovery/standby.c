#include "recovery/standby.h"

#include <errno.h>
#include <string.h>

#include "recovery/lost.h"
#include "recovery/members.h"

#define FIRST_REJOIN_NS (250 * NS_PER_MS)
#define PROBE_LIMIT_NS (2 * NS_PER_S)
#define LAST_REJOIN_NS (300 * NS_PER_S)
#define SPARE_RETRY_NS (10 * NS_PER_S)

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
        if (member_info_of(engine, member).device == device)
            err = -EBUSY;
    }
    for (uint32_t place = 0; place < engine->spare_count; place++) {
        if (engine->spares[place] == device)
            forget_spare(engine, place);
    }
    engine_end_admin(engine);
    return err;
}

member_set standby_awaited(const struct engine *engine)
{
    const struct cache *cache = engine->cache;
    member_set awaited = 0;

    EACH_MEMBER (member, cache->topology.awaited) {
        if (cache_now_ns(cache) <
            member_info_of(engine, member).out_since_ns + cache->options.rejoin_wait_ms * NS_PER_MS)
            awaited |= member_bit(member);
    }
    return awaited;
}

static bool is_replaced(const struct engine *engine, uint32_t member)
{
    EACH_MEMBER (other, engine->cache->topology.placeable) {
        if (strcmp(member_info_of(engine, other).name, member_info_of(engine, member).name) == 0)
            return true;
    }
    return false;
}

int standby_spare_target(struct engine *engine)
{
    struct cache *cache = engine->cache;
    member_set out = cache->topology.out & ~cache->topology.log;

    if (!engine->spare_count || !out || cache_now_ns(cache) < engine->next_spare_ns)
        return -ENOENT;
    lost_review(engine);
    EACH_MEMBER (member, engine->rebuild.waiters ? out : out & ~standby_awaited(engine)) {
        if (!is_replaced(engine, member) && !lost_depends_on(cache, member) &&
            (cache->state == ARRAY_UP || !cache->totals.lost))
            return (int)member;
    }
    return -ENOENT;
}

/* The spare is not at fault, so it goes to the end of the queue, behind any that may be smaller. */
static void postpone_spare(struct engine *engine, const struct error *error)
{
    struct device *spare = engine->spares[0];

    if (!engine->next_spare_ns)
        log_event(LOG_LEVEL_ERROR, "spare-failed", "the spare cannot be used yet: %s", error->text);
    engine->next_spare_ns = cache_now_ns(engine->cache) + SPARE_RETRY_NS;
    forget_spare(engine, 0);
    engine->spares[engine->spare_count++] = spare;
}

/* The member that it replaces is retired once rebuild has shown that nothing needs it. */
static void take_spare(struct engine *engine, int member)
{
    struct device *spare = engine->spares[0];
    struct error error;

    /* Asked apart, because the same codes from the spare itself would rule it out. */
    if (member_check_room(engine, spare, member, &error)) {
        postpone_spare(engine, &error);
        return;
    }
    int heir = member_enrol(engine, spare, NULL, member, &error);
    if (heir == -EBUSY || heir == -ENOMEM) {
        postpone_spare(engine, &error);
        return;
    }
    if (heir < 0)
        log_event(LOG_LEVEL_ERROR, "spare-failed", "the spare cannot be used: %s", error.text);
    else
        log_event(LOG_LEVEL_INFO, "spare-taken", "spare %s replaces %s", spare->path,
                  member_info_of(engine, (uint32_t)member).name);
    engine->next_spare_ns = 0;
    forget_spare(engine, 0);
}

bool standby_spare_step(struct engine *engine)
{
    int member = engine->administering ? -ENOENT : standby_spare_target(engine);
    if (member < 0)
        return false;

    engine_begin_admin(engine);
    take_spare(engine, member);
    engine_end_admin(engine);
    return true;
}

void standby_hasten_spare(struct engine *engine)
{
    engine->next_spare_ns = min_u64(engine->next_spare_ns, cache_now_ns(engine->cache));
}

bool standby_rejoin_step(struct engine *engine)
{
    struct cache *cache = engine->cache;
    uint64_t now_ns = cache_now_ns(cache);

    EACH_MEMBER (
        member, engine->administering || cache->state == ARRAY_DOWN ? 0 : cache->topology.awaited) {
        struct rejoin *rejoin = &engine->rejoins[member];
        struct member_info info = member_info_of(engine, member);
        if (now_ns < max_u64(rejoin->next_ns, info.out_since_ns + rejoin->wait_ns) || !info.device)
            continue;

        engine_begin_admin(engine);
        if (member_recognise(engine, info.device, NULL) == (int)member) {
            /* A member that keeps dropping out is taken back ever more slowly. */
            bool was_steady = info.out_since_ns > rejoin->next_ns + LAST_REJOIN_NS;
            rejoin->wait_ns =
                was_steady ? 0
                           : min_u64(max_u64(2 * rejoin->wait_ns, FIRST_REJOIN_NS), LAST_REJOIN_NS);
            (void)member_readmit(engine, member, info.device, NULL);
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

member_set standby_departing(struct engine *engine)
{
    struct cache *cache = engine->cache;
    member_set departing = 0;

    EACH_MEMBER (member, cache->topology.leaving | cache->topology.out) {
        if (((cache->topology.leaving & member_bit(member)) || is_replaced(engine, member)) &&
            !lost_depends_on(cache, member))
            departing |= member_bit(member);
    }
    return departing;
}

static bool is_done_with(struct engine *engine, uint32_t member)
{
    const struct topology *topology = &engine->cache->topology;

    if (topology->leaving & member_bit(member))
        return !member_info_of(engine, member).used_chunks;
    return engine->rebuild.version == topology->version && !engine->rebuild.dirty_at_risk &&
           (standby_departing(engine) & member_bit(member));
}

bool standby_retire_step(struct engine *engine)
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
        (void)member_retire(engine, member);
        engine_end_admin(engine);
        return true;
    }
    return false;
}
