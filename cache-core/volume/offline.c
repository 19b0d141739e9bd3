#include "cache-core/volume/offline.h"

#include <errno.h>
#include <string.h>

#include "cache-core/flash/block.h"
#include "cache-core/flash/class.h"
#include "cache-core/flash/staged.h"
#include "cache-core/volume/drain.h"

static int abandon(struct cache *cache, bool everything)
{
    cache_unlock(cache);
    int err = array_abandon(cache->array, everything);
    cache_lock(cache);

    if (err && log_limit_allows(&cache->offline_log_limit, cache_now_ns(cache)))
        log_line(
            LOG_LEVEL_ERROR,
            "no SSD is left, and the state folder cannot be written (%s), so writes fail; check "
            "state-dir=",
            strerror(-err));
    return err;
}

static bool can_destage_all(const struct cache *cache)
{
    LIST_EACH (link, &cache->volume_list) {
        const struct volume *volume = CONTAINER_OF(link, struct volume, link);
        if (volume_dirty_blocks(volume) &&
            (!volume->serving || volume->held || volume->backend.device->read_only))
            return false;
    }
    return !cache->totals.lost;
}

static int destage_all(struct cache *cache)
{
    for (uint32_t id = 0; id < MAX_VOLUMES; id++) {
        struct volume *volume = cache->volumes[id];
        if (!volume || !volume->serving || !volume_dirty_blocks(volume))
            continue;
        volume->users++;
        int err = drain_dirty(volume, false, NULL);
        volume_let_go(volume);
        if (err)
            return err;
    }
    return cache->totals.dirty || cache->totals.lost ? -EIO : 0;
}

static bool is_any(void *context, const struct entry *entry)
{
    (void)context;
    (void)entry;
    return true;
}

/* The delta layer must never find its old pages or bases. Other blocks can only be missed. */
static bool has_deltas(const struct cache *cache)
{
    LIST_EACH (link, &cache->volume_list) {
        const struct volume *volume = CONTAINER_OF(link, struct volume, link);
        if (volume->delta || volume->base_blocks || volume->shelved_blocks)
            return true;
    }
    return false;
}

static int leave_array(struct cache *cache)
{
    containers_mark_lost(cache);
    if (!can_destage_all(cache)) {
        if (log_limit_allows(&cache->offline_log_limit, cache_now_ns(cache)))
            log_event(
                LOG_LEVEL_ERROR, "array-failed",
                "no SSD is left, and they hold dirty data, so writes fail; restart with the SSDs, "
                "or see `larder lost`");
        return -EIO;
    }
    if (cache->totals.dirty) {
        if (abandon(cache, false))
            return -EIO;
        cache->state = ARRAY_EMPTYING;
    }
    if (destage_all(cache) || abandon(cache, true))
        return -EIO;

    cache->admitting = false;
    if (has_deltas(cache))
        blocks_drop_if(cache, is_any, NULL);
    staged_discard(cache);
    cache->state = ARRAY_PASSING;
    cache_wake_job(cache, JOB_REPAIR);
    log_event(LOG_LEVEL_WARNING, "passing-through",
              "no SSD is left, so requests go straight to the backend; `larder add` a new one");
    return 0;
}

int offline_pass_through(struct cache *cache)
{
    cache_refresh(cache);
    while (cache->emptying)
        cache_await_progress(cache, WAIT_FOREVER);
    if (array_usurped(cache->array))
        return -EIO;
    if (cache->state == ARRAY_UP || cache->state == ARRAY_PASSING)
        return 0;

    cache->emptying = true;
    int err = leave_array(cache);
    cache->emptying = false;
    cache_announce_progress(cache);
    return err;
}

/* Another thread may finish its own sweep first, and start the array anew. */
static bool is_left_over(void *context, const struct entry *entry)
{
    const struct cache *cache = context;

    (void)entry;
    return cache->state == ARRAY_PASSING;
}

bool offline_sweep(struct cache *cache)
{
    if (cache->state != ARRAY_PASSING || !cache->totals.cached)
        return false;
    blocks_drop_if(cache, is_left_over, cache);
    return true;
}
