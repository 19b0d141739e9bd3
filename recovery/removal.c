/* Removing and replacing members. One that may hold the only copy of dirty data stays, unless it is
 * out and the operator replaces it. */
#include <errno.h>
#include <string.h>

#include "recovery/lost.h"
#include "recovery/members.h"
#include "recovery/rebuild.h"
#include "recovery/restore.h"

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

/* Reads the dirty data that has a chunk on the member, or just that which is marked as lost, so
 * that the marks say what can be read now. */
static int verify_dirty_data(struct engine *engine, uint32_t member, bool lost_only,
                             const struct cancel *cancel)
{
    struct cache *cache = engine->cache;
    int err = 0;

    for (container_id_t id = 0; id < containers_end(cache) && cache->state == ARRAY_UP && !err;) {
        struct container *container = container_at(cache, id);

        if (container_in_use(container) && (lost_only ? container->lost : container->dirty) &&
            (layout_members(container->layout) & member_bit(member)))
            err = restore_verify(cache, container, NULL);
        if (err == -EBUSY)
            cache_await_progress(cache, 10 * NS_PER_MS);
        else if (err != -EAGAIN)
            id++;
        cache_refresh(cache);
        err = err == -ENOMEM ? err : cache_check_cancel(cache, cancel);
    }
    return err;
}

static bool has_stopped_leaving(struct engine *engine, void *context)
{
    struct cache *cache = engine->cache;
    uint32_t member = *(const uint32_t *)context;

    /* A mark that check_dispensable() would clear must not end the emptying. */
    lost_review(engine);
    return !(cache->topology.leaving & member_bit(member)) || !topology_ssds(&cache->topology) ||
           !member_info_of(engine, member).used_chunks || lost_depends_on(cache, member);
}

/* Also returns 0 if the member fails, or if lost data keeps a part of it in place. */
static int empty_member(struct engine *engine, uint32_t member, const struct cancel *cancel,
                        struct error *error)
{
    const struct topology *topology = &engine->cache->topology;

    if (!(topology_ssds(topology) & ~member_bit(member)))
        return error_set(
            error, EBUSY,
            "%s is the last working device; add an SSD first, or drain and stop the server",
            member_info_of(engine, member).name);
    int err = verify_dirty_data(engine, member, true, cancel);
    if (!err) {
        array_set_leaving(engine->array, member, true);
        err = rebuild_until(engine, has_stopped_leaving, &member, cancel);
    }
    /* The others have failed meanwhile. */
    if (!err && (topology->leaving & member_bit(member)) && !topology_ssds(topology))
        err = -ENOSPC;
    if (err == -ENOSPC)
        return error_set(error, ENOSPC,
                         "the other SSDs have no room for the data on %s; run `larder drain` first",
                         member_info_of(engine, member).name);
    return engine_explain(err, error);
}

static int check_dispensable(struct engine *engine, uint32_t member, const struct cancel *cancel,
                             struct error *error)
{
    struct cache *cache = engine->cache;
    struct member_info info = member_info_of(engine, member);

    if (info.record.state == MEMBER_OUT) {
        /* If this fails the array is down, and the review marks all that it held. */
        (void)engine_seal_all(cache);
        int err = verify_dirty_data(engine, member, false, cancel);
        if (err)
            return engine_explain(err, error);
    }
    lost_review(engine);
    if (info.record.state == MEMBER_OUT && lost_depends_on(cache, member))
        return error_set(error, EBUSY,
                         "%s holds the only copy of dirty data; bring it back, or give that up "
                         "with `larder lost --accept`",
                         info.name);
    if (lost_depends_on(cache, member))
        return error_set(error, EBUSY,
                         "%s stays, as it holds dirty data that cannot be read now; `larder lost` "
                         "tries again, and `larder lost --accept` gives that up",
                         info.name);
    return 0;
}

static int remove_member(struct engine *engine, uint32_t member, const struct cancel *cancel,
                         struct error *error)
{
    int err = engine->cache->topology.readable & member_bit(member)
                  ? empty_member(engine, member, cancel, error)
                  : 0;
    if (!err)
        err = check_dispensable(engine, member, cancel, error);
    if (!err)
        err = members_check_changeable(engine, error);
    if (!err && member_retire(engine, member) == -EBUSY)
        err = error_set(error, EBUSY,
                        "%s stays, as the other devices have just failed; see `larder status`",
                        member_info_of(engine, member).name);
    return err;
}

int engine_remove(struct engine *engine, const char *name, const struct cancel *cancel,
                  struct error *error)
{
    LOCK_SCOPE(&engine->cache->mutex);
    engine_begin_admin(engine);

    member_set were_leaving = engine->cache->topology.leaving;
    int member = find_member(engine, name, error);
    int err = member < 0 ? member : remove_member(engine, (uint32_t)member, cancel, error);
    if (err && err != -ESHUTDOWN && member >= 0 && !(were_leaving & member_bit((uint32_t)member)))
        array_set_leaving(engine->array, (uint32_t)member, false);

    engine_end_admin(engine);
    return err;
}

static int replace_member(struct engine *engine, uint32_t member, struct device *device,
                          const struct cancel *cancel, struct error *error)
{
    bool was_out = engine->cache->topology.out & member_bit(member);

    int heir = member_enrol(engine, device, NULL, (int)member, error);
    if (heir < 0)
        return heir;
    if (was_out) {
        (void)member_retire(engine, member);
        return 0;
    }
    int err = remove_member(engine, member, cancel, error);
    if (!err || err == -ESHUTDOWN)
        return err;
    log_line(LOG_LEVEL_WARNING,
             "%s has joined, and the device that it replaces goes on leaving in the background",
             device->path);
    return -EINPROGRESS;
}

int engine_replace(struct engine *engine, const char *name, struct device *device,
                   const struct cancel *cancel, struct error *error)
{
    LOCK_SCOPE(&engine->cache->mutex);
    engine_begin_admin(engine);

    device->timeout_ms = engine->cache->options.ssd_timeout_ms;
    int member = find_member(engine, name, error);
    int known = member < 0 ? -ENOENT : member_recognise(engine, device, error);
    int err = member;
    if (known == -EIO)
        err = known;
    else if (known >= 0 && (engine->cache->topology.readable & member_bit((uint32_t)known)))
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
