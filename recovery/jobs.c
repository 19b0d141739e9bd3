/* The background jobs, and the threads that run them. */
#include <errno.h>
#include <signal.h>
#include <string.h>

#include "cache-core/delta/delta.h"
#include "cache-core/flash/class.h"
#include "cache-core/flash/reclaim.h"
#include "cache-core/journal/commit.h"
#include "cache-core/volume/backend.h"
#include "cache-core/volume/destage.h"
#include "cache-core/volume/offline.h"
#include "cache-core/volume/tidy.h"
#include "recovery/rebuild.h"
#include "recovery/retag.h"
#include "recovery/standby.h"
#include "redundancy/chunks.h"

#define REST_NS (100 * NS_PER_MS)
/* Once no client and no job has done anything for a while, the threads look for work less often. */
#define DOZE_AFTER_NS NS_PER_S
#define DOZING_REST_NS (500 * NS_PER_MS)
#define REST_NS_PER_VOLUME (200 * NS_PER_US)
/* Parity is cleaned for idleness once no client has made a request for this long. */
#define CLEANER_IDLE_NS NS_PER_S

static bool trim_step(struct cache *cache)
{
    if (cache->state != ARRAY_UP || cache_is_busy(cache) || array_lease_due(cache->array, true))
        return false;
    cache_unlock(cache);
    bool trimmed = chunks_trim(cache->array);
    cache_lock(cache);
    return trimmed;
}

static bool tidy_step(struct volume *volume)
{
    if (!tidy_is_due(volume, cache_now_ns(volume->cache)))
        return false;
    volume->backend.tidying = true;
    (void)tidy_backend(volume);
    volume->backend.tidying = false;
    return true;
}

static bool cleaner_step(struct volume *volume)
{
    struct cache *cache = volume->cache;
    uint64_t now_ns = cache_now_ns(cache);

    if (!volume->delta || volume->cleaning)
        return false;
    bool idle =
        backend_is_idle(volume, now_ns) && now_ns >= volume->backend.changed_ns + CLEANER_IDLE_NS;
    volume->cleaning = true;
    cache_unlock(cache);
    bool worked = delta_step(volume->delta, idle);
    cache_lock(cache);
    volume->cleaning = false;
    return worked;
}

/* The volumes take turns, so that none waits for ever behind a busy one. */
static bool volume_step(struct engine *engine)
{
    struct cache *cache = engine->cache;
    uint32_t start = engine->next_volume;

    for (uint32_t i = 0, seen = 0; i < MAX_VOLUMES && seen < cache->volume_count; i++) {
        struct volume *volume = cache->volumes[(start + i) % MAX_VOLUMES];
        seen += volume != NULL;
        if (!volume || !volume->serving)
            continue;

        volume->users++;
        bool worked = tidy_step(volume) || cleaner_step(volume) || retag_prefetch_step(volume);
        volume_let_go(volume);
        if (worked) {
            engine->next_volume =
                cache->volume_count > 1 ? (start + i + 1) % MAX_VOLUMES : start + i;
            return true;
        }
    }
    return false;
}

/* Dirty data that is left with no working SSD should not wait for a client to need the backend. */
static bool rescue_step(struct engine *engine)
{
    struct cache *cache = engine->cache;

    if (cache->state == ARRAY_UP || cache->emptying || !cache->totals.dirty ||
        cache_now_ns(cache) < engine->next_rescue_ns)
        return false;
    containers_mark_lost(cache);
    bool rescued = !cache->totals.lost && !offline_pass_through(cache);
    engine->next_rescue_ns = cache_now_ns(cache) + NS_PER_S;
    return rescued;
}

static bool backend_step(struct engine *engine)
{
    bool destaged = destage_step(engine->cache) || rescue_step(engine);
    bool tended = volume_step(engine);
    /* A member that hangs can hold a thread for long, and this job has several. */
    return standby_rejoin_step(engine) || destaged || tended;
}

static bool step_locked(struct engine *engine, enum job job)
{
    struct cache *cache = engine->cache;

    cache_refresh(cache);
    if (cache->read_only)
        return false;
    switch (job) {
    case JOB_COMMIT:
        return commit_step(cache);
    case JOB_RECLAIM:
        return reclaim_step(cache) || trim_step(cache);
    case JOB_DESTAGE:
        return backend_step(engine);
    default:
        return offline_sweep(cache) || standby_spare_step(engine) || rebuild_step(engine);
    }
}

bool engine_step(struct engine *engine, enum job job)
{
    LOCK_SCOPE(&engine->cache->mutex);
    return step_locked(engine, job);
}

/* A look for work on backends visits every volume, so one thread does it and wakes the others. */
static uint64_t rest_ns(const struct worker *worker)
{
    struct cache *cache = worker->engine->cache;

    uint64_t active_ns = max_u64(cache->last_request_ns, worker->engine->worked_ns);
    uint64_t usual_ns = cache_now_ns(cache) > active_ns + DOZE_AFTER_NS ? DOZING_REST_NS : REST_NS;

    if (worker->job == JOB_COMMIT)
        return commit_rest_ns(cache, usual_ns);
    if (worker->job != JOB_DESTAGE)
        return usual_ns;
    uint64_t volumes_ns = cache->volume_count * REST_NS_PER_VOLUME;
    return worker[-1].job == JOB_DESTAGE ? 10 * (REST_NS + volumes_ns) : usual_ns + volumes_ns;
}

static void *run_worker(void *context)
{
    const struct worker *worker = context;
    struct engine *engine = worker->engine;
    struct cache *cache = engine->cache;
    LOCK_SCOPE(&cache->mutex);

    while (!engine->stopping) {
        if (step_locked(engine, worker->job) && !cache->interrupted) {
            engine->worked_ns = cache_now_ns(cache);
            cache_breathe(cache);
        } else if (!engine->stopping) {
            runtime_wait(cache->runtime, &cache->job_due[worker->job], &cache->mutex,
                         rest_ns(worker));
        }
    }
    return NULL;
}

int engine_start_threads(struct engine *engine, struct error *error)
{
    static const enum job jobs[] = {JOB_COMMIT,  JOB_RECLAIM, JOB_REPAIR, JOB_DESTAGE,
                                    JOB_DESTAGE, JOB_DESTAGE, JOB_DESTAGE};
    static const char *const names[JOB_COUNT] = {"larder-commit", "larder-reclaim",
                                                 "larder-destage", "larder-repair"};
    sigset_t all;
    sigset_t previous;
    int err = 0;

    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, &previous);
    while (engine->worker_count < COUNT_OF(jobs) && !err) {
        struct worker *worker = &engine->workers[engine->worker_count];
        *worker = (struct worker){.engine = engine, .job = jobs[engine->worker_count]};
        err = pthread_create(&worker->thread, NULL, run_worker, worker);
        if (!err) {
            pthread_setname_np(worker->thread, names[worker->job]);
            engine->worker_count++;
        }
    }
    pthread_sigmask(SIG_SETMASK, &previous, NULL);
    return err ? error_set(error, err, "cannot start a thread: %s; raise the limit on tasks",
                           strerror(err))
               : 0;
}

void engine_join_threads(struct engine *engine)
{
    cache_lock(engine->cache);
    engine->stopping = true;
    for (enum job job = 0; job < JOB_COUNT; job++)
        cache_wake_job(engine->cache, job);
    cache_unlock(engine->cache);

    while (engine->worker_count)
        pthread_join(engine->workers[--engine->worker_count].thread, NULL);
}
