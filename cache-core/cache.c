#include "cache-core/cache.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "cache-core/flash/exposure.h"
#include "cache-core/flash/index.h"
#include "cache-core/flash/reclaim.h"
#include "cache-core/flash/stream.h"
#include "cache-core/flash/summary.h"
#include "cache-core/journal/commit.h"
#include "cache-core/journal/journal.h"
#include "cache-core/journal/snapshot.h"
#include "cache-core/journal/staging.h"
#include "cache-core/volume/order.h"
#include "cache-core/volume/volume.h"
#include "redundancy/chunks.h"

#define BUSY_NS (20 * NS_PER_MS)
#define STAGED_BYTES (32 * MIB)
/* The array may grow by this factor, or to this size, without a restart. */
#define GROWTH_FACTOR 16U
#define GROWTH_CHUNKS UINT64_C(65536)

struct geometry geometry_of(uint64_t chunk_bytes, uint64_t first_chunks, uint64_t flash_chunks,
                            bool encrypted)
{
    uint32_t rows = (uint32_t)(chunk_bytes / BLOCK_BYTES);
    uint64_t strip_limit = max_u64(GROWTH_FACTOR * flash_chunks, GROWTH_CHUNKS);
    uint64_t buffers = min_u64(min_u64(STAGED_BYTES / chunk_bytes, first_chunks / 8), 128);

    return (struct geometry){
        .strip_shift = (uint32_t)__builtin_ctz(rows),
        .rows = rows,
        .data_rows = summary_data_rows(rows, encrypted),
        .strip_limit = (uint32_t)min_u64(strip_limit, UINT32_MAX / rows),
        .staging_buffers = (uint32_t)max_u64(buffers, STREAM_COUNT + 1),
        .flash_blocks = flash_chunks * rows,
    };
}

static void renew_limits(struct cache *cache)
{
    limits_compute(cache);
    cache->survey_wanted = true;
    cache_update_policy(cache);
    for (enum job job = 0; job < JOB_COUNT; job++)
        cache_wake_job(cache, job);
    cache_announce_progress(cache);
}

void cache_refresh(struct cache *cache)
{
    struct topology *topology = &cache->topology;
    if (topology->version == array_version(cache->array))
        return;

    member_set readable = topology->readable;
    member_set placeable = topology->placeable;
    array_topology(cache->array, topology);
    if ((readable & ~topology->readable) || (placeable & ~topology->placeable))
        cache->regroup_wanted = true;
    exposure_lose_members(cache, (uint32_t)__builtin_popcount(readable & ~topology->readable));
    if (!topology->readable && cache->state == ARRAY_UP)
        cache->state = ARRAY_DOWN;
    renew_limits(cache);
}

void cache_set_options(struct cache *cache, const struct cache_options *options)
{
    if (memcmp(cache->options.classes, options->classes, sizeof(options->classes)) != 0)
        cache->regroup_wanted = true;
    cache->options = *options;
    array_set_timeout(cache->array, options->ssd_timeout_ms);
    policy_set_options(cache->policy, options);
    renew_limits(cache);
}

void cache_update_policy(struct cache *cache)
{
    member_set ssds = topology_ssds(&cache->topology);
    struct policy_gauges gauges = {
        .flash_bytes =
            topology_count_chunks(&cache->topology, ssds) * cache->geometry.rows * BLOCK_BYTES,
        .room_blocks =
            chunks_spare(cache->array, ssds, cache->limits.low_chunks) * cache->geometry.data_rows,
        .overhead_bytes = (uint64_t)__builtin_popcount(ssds) *
                          (JOURNAL_OFFSET + array_shape(cache->array)->journal_bytes),
        .flash_written_bytes = array_written_bytes(cache->array),
    };
    policy_update(cache->policy, &gauges);
}

static bool create_modules(struct cache *cache)
{
    cache->index = index_create(&cache->geometry, cache->cipher != NULL);
    cache->containers = containers_create(&cache->geometry);
    cache->streams = streams_open(cache);
    cache->journal = journal_create(cache->array);
    cache->committer = committer_create(cache);
    cache->snapshot = snapshot_create();
    cache->reclaimer = reclaimer_create(cache);
    if (!cache->index || !cache->containers || !cache->streams || !cache->journal ||
        !cache->committer || !cache->snapshot || !cache->reclaimer)
        return false;

    cache->policy = policy_create(&(struct policy_setup){
        .runtime = cache->runtime,
        .host = reclaimer_host(cache->reclaimer),
        .options = cache->options,
        .flash_blocks = cache->geometry.flash_blocks,
        .slot_limit = (uint64_t)cache->geometry.strip_limit * cache->geometry.rows,
        .container_limit = cache->geometry.strip_limit,
    });
    return cache->policy != NULL;
}

int cache_create(struct runtime *runtime, struct array *array, const struct cache_options *options,
                 struct staging_store *store, struct cache **created, struct error *error)
{
    const struct array_shape *shape = array_shape(array);
    struct cache *cache = calloc(1, sizeof(*cache));
    if (!cache)
        return error_set(error, ENOMEM, "out of memory while opening the cache");

    cache->runtime = runtime;
    cache->array = array;
    cache->cipher = shape->cipher;
    cache->read_only = shape->read_only;
    cache->options = *options;
    cache->geometry = geometry_of(shape->chunk_bytes, shape->first_chunks, shape->peak_chunks,
                                  shape->cipher != NULL);
    list_init(&cache->volume_list);
    pthread_mutex_init(&cache->mutex, NULL);
    pthread_cond_init(&cache->progress, NULL);
    for (size_t job = 0; job < JOB_COUNT; job++)
        pthread_cond_init(&cache->job_due[job], NULL);

    int err = staging_open(&cache->geometry, shape, store, &cache->staging, error);
    if (!err && !create_modules(cache))
        err = error_set(error, ENOMEM, "not enough memory or address space for the cache's index");
    if (err) {
        cache_free(cache);
        return err;
    }
    array_set_timeout(array, options->ssd_timeout_ms);
    cache_refresh(cache);
    *created = cache;
    return 0;
}

void cache_free(struct cache *cache)
{
    if (!cache)
        return;
    for (size_t id = 0; id < MAX_VOLUMES; id++) {
        if (cache->volumes[id])
            volume_free(cache->volumes[id]);
    }
    if (cache->policy)
        policy_free(cache->policy);
    order_free_places(cache);
    free(cache->reclaimer);
    free(cache->snapshot);
    committer_free(cache->committer);
    free(cache->journal);
    streams_close(cache->streams);
    containers_free(cache->containers);
    index_free(cache->index);
    staging_close(cache->staging);
    free(cache);
}

bool cache_is_busy(struct cache *cache)
{
    uint64_t last_ns = cache->last_request_ns;
    return last_ns && cache_now_ns(cache) < last_ns + BUSY_NS;
}

int cache_check_cancel(const struct cache *cache, const struct cancel *cancel)
{
    if (cache->interrupted)
        return -ESHUTDOWN;
    return cancel && cancel->cancelled ? -ECANCELED : 0;
}

void cache_breathe(struct cache *cache)
{
    cache_unlock(cache);
    /* A mutex is not fair: without a pause, this thread would take it straight back. */
    if (cache_is_busy(cache))
        runtime_sleep(cache->runtime, 20 * NS_PER_US);
    cache_lock(cache);
}
