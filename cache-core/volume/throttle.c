#include "cache-core/volume/throttle.h"

#include <errno.h>

#include "cache-core/flash/index.h"
#include "cache-core/journal/snapshot.h"
#include "cache-core/volume/destage.h"
#include "cache-core/volume/order.h"

#define PACING_PERCENT 92U
#define LONGEST_PACE_NS (300 * NS_PER_MS)
#define SHORTEST_PACE_NS (200 * NS_PER_US)
#define OUTAGE_NS (5 * NS_PER_S)
#define PATIENCE_NS (400 * NS_PER_MS)

uint64_t throttle_dirty_limit(const struct cache *cache)
{
    return min_u64(cache->limits.dirty_blocks,
                   cache->totals.dirty + cache->totals.shelved + snapshot_dirty_room(cache));
}

static uint64_t percent(uint64_t part, uint64_t whole)
{
    return whole ? part * 100 / whole : 100;
}

static uint64_t flash_load_percent(const struct volume *volume)
{
    const struct cache *cache = volume->cache;
    uint64_t limit = throttle_dirty_limit(cache);
    uint64_t own = volume_dirty_blocks(volume);
    uint64_t load = percent(cache->totals.dirty + cache->totals.shelved, limit);

    /* A volume that cannot destage leaves half of the limit to the others. */
    if ((volume->destager.failing || volume->held) && cache->volume_count > 1)
        load = max_u64(load, percent(own, limit / 2));
    if (volume->options.max_cache_bytes)
        load = max_u64(load, percent(own, volume->options.max_cache_bytes / BLOCK_BYTES * 3 / 4));
    return load;
}

static bool has_lag_limits(const struct volume *volume)
{
    return volume->order && !volume->held && volume_dirty_blocks(volume);
}

static uint64_t lag_load_percent(const struct volume *volume)
{
    const struct volume_options *options = &volume->options;
    uint64_t dirty = volume_dirty_blocks(volume);
    uint64_t load = 0;

    if (!has_lag_limits(volume))
        return 0;
    if (options->lag_limit_bytes)
        load = percent(dirty * BLOCK_BYTES, options->lag_limit_bytes);
    /* Destage starts at half of the limit, so the backlog must take less than the other half. */
    if (options->lag_limit_s)
        load = max_u64(load, min_u64(percent(dirty * volume->destager.block_ns / NS_PER_MS,
                                             options->lag_limit_s * UINT64_C(400)),
                                     99));
    return load;
}

static bool lags_too_far(const struct volume *volume)
{
    if (!has_lag_limits(volume))
        return false;
    return lag_load_percent(volume) >= 100 ||
           (volume->options.lag_limit_s &&
            order_lag_s(volume->order, cache_now_ns(volume->cache)) > volume->options.lag_limit_s);
}

uint64_t throttle_load_percent(const struct volume *volume)
{
    return max_u64(flash_load_percent(volume), lag_load_percent(volume));
}

bool throttle_applies(const struct volume *volume)
{
    return throttle_load_percent(volume) >= PACING_PERCENT || lags_too_far(volume);
}

/* A volume with little of the dirty data is not what the others are waiting for. */
static bool is_to_blame(const struct volume *volume)
{
    return volume_dirty_blocks(volume) * 2 * min_u32(volume->cache->volume_count, 64) >=
           volume->cache->totals.dirty;
}

static uint64_t count_new_dirty(const struct volume *volume, struct span span)
{
    uint64_t count = 0;
    for (uint64_t block = span.first; block < span.end; block++) {
        struct entry entry;
        index_find(volume->cache->index, volume_key(volume, block), &entry);
        count += !(entry.flags & ENTRY_DIRTY) || order_is_before_flush(volume->order, entry.slot);
    }
    return count;
}

/* Half-way up the ramp, a block costs its writer what it costs to destage. */
static void pace(struct volume *volume, uint64_t blocks)
{
    struct cache *cache = volume->cache;
    struct destager *destager = &volume->destager;
    uint64_t ramp = minus_u64(min_u64(throttle_load_percent(volume), 100), PACING_PERCENT);
    uint64_t now_ns = cache_now_ns(cache);
    uint64_t cost_ns = blocks * destager->block_ns * 2 * ramp / (100 - PACING_PERCENT);

    destager->next_write_ns =
        min_u64(max_u64(destager->next_write_ns, now_ns) + cost_ns, now_ns + LONGEST_PACE_NS);
    uint64_t delay_ns = destager->next_write_ns - now_ns;
    if (delay_ns < SHORTEST_PACE_NS)
        return;
    cache_unlock(cache);
    runtime_sleep(cache->runtime, delay_ns);
    cache_lock(cache);
}

/* A backend that restarts fails once or twice, which writers should not have to notice. */
static bool backend_is_down(const struct volume *volume)
{
    const struct destager *destager = &volume->destager;
    return destager->failing &&
           cache_now_ns(volume->cache) >= destager->failing_since_ns + OUTAGE_NS;
}

/* Returns false if there is no use in waiting for destage. */
static bool await_destage(struct volume *volume)
{
    const struct destager *destager = &volume->destager;

    if (destager->busy ||
        (destager->failing && cache_now_ns(volume->cache) < destager->rest_until_ns)) {
        cache_await_progress(volume->cache, 50 * NS_PER_MS);
        return !backend_is_down(volume);
    }
    /* An order gives nothing to write only if others have emptied it meanwhile. */
    bool ordered = volume->order != NULL;
    int err = destage_help(volume);
    return !err || (ordered && err == -ENOENT) || (destager->failing && !backend_is_down(volume));
}

static int await_lag(struct volume *volume)
{
    while (lags_too_far(volume) && volume->cache->state == ARRAY_UP) {
        int err = cache_check_cancel(volume->cache, NULL);
        if (err || !await_destage(volume))
            return err ? err : -EIO;
    }
    return 0;
}

/* Going round an order means draining it, and going round to a failing backend means failing. */
static int await_room(struct volume *volume)
{
    struct cache *cache = volume->cache;
    uint64_t deadline_ns = cache_now_ns(cache) + PATIENCE_NS;

    while (flash_load_percent(volume) >= 100) {
        bool is_patient =
            volume->order || volume->destager.failing || cache_now_ns(cache) < deadline_ns;
        if (!is_patient || volume->held || !volume_dirty_blocks(volume) || !is_to_blame(volume) ||
            cache->state != ARRAY_UP || cache->interrupted || backend_is_down(volume) ||
            !await_destage(volume))
            return -ENOSPC;
    }
    return 0;
}

int throttle_wait(struct volume *volume, struct span span)
{
    uint64_t blocks = count_new_dirty(volume, span);

    cache_wake_job(volume->cache, JOB_DESTAGE);
    if (blocks && is_to_blame(volume) && !volume->held && !volume->destager.failing)
        pace(volume, blocks);
    int err = await_lag(volume);
    return err || !blocks ? err : await_room(volume);
}
