/* The cache: the state that its modules share, and the lock that guards it.
 *
 * Every change to what is cached happens under `mutex`, together with the journal record that
 * describes it, so any prefix of the journal is a state that the cache was really in. Read hits
 * take it only for a bad copy. Headers mark a function "locked" if its caller holds the mutex, and
 * "may wait" if it lets go of the mutex meanwhile, after which the caller must look at the state
 * anew.
 */
#pragma once

#include "cache-core/job.h"
#include "cache-core/limits.h"
#include "cache-core/policy/policy.h"
#include "cache-core/staging-store.h"
#include "common/grace.h"
#include "common/list.h"
#include "common/log.h"
#include "redundancy/array.h"

/* A strip is a chunk's worth of slots: rows of data, then the rows of their summary. */
struct geometry {
    uint32_t strip_shift;
    uint32_t rows;
    uint32_t data_rows;
    uint32_t strip_limit; /* no strip or container has a higher number */
    uint32_t staging_buffers;
    uint64_t flash_blocks;
};

/*  UP ---no member left---> DOWN ---nothing is lost---> EMPTYING ---destaged---> PASSING
 *   ^                                                                               |
 *   +------------------------------ an SSD is added --------------------------------+
 */
enum array_state {
    ARRAY_UP,
    ARRAY_DOWN,
    ARRAY_EMPTYING,
    ARRAY_PASSING,
};

struct totals {
    uint64_t cached; /* in blocks, as are the rest */
    uint64_t dirty;  /* of volumes, not counting the lost */
    uint64_t lost;
    uint64_t pinned;
    uint64_t shelved;
    uint64_t tags;
    uint64_t copied_forward;
    uint64_t evicted;
};

struct cache {
    struct runtime *runtime;
    struct array *array;
    struct cipher *cipher;
    struct geometry geometry;
    bool dataless;
    bool read_only;

    struct index *index;
    struct containers *containers;
    struct streams *streams;
    struct staging *staging;
    struct journal *journal;
    struct committer *committer;
    struct snapshot *snapshot;
    struct reclaimer *reclaimer;
    struct policy *policy;

    _Atomic bool interrupted;
    _Atomic uint64_t last_request_ns; /* to the nearest millisecond */
    _Atomic uint64_t repaired_blocks;
    _Atomic uint64_t reconstructed_blocks;
    struct grace grace;

    pthread_mutex_t mutex;
    pthread_cond_t progress; /* space, a destage, a backend flush or some role has come free */
    pthread_cond_t job_due[JOB_COUNT];
    struct cache_options options;
    struct topology topology;
    struct limits limits;
    struct totals totals;
    enum array_state state;
    uint64_t next_dirty_number;
    bool emptying;       /* a thread is on the way from DOWN to PASSING */
    uint32_t scans;      /* while any runs over the slots, no block is moved */
    bool admitting;      /* the journal is ready for blocks */
    bool survey_wanted;  /* some container may need work that takes I/O */
    bool cramped;        /* rebuild cannot make the missing copies, so destage must hurry */
    bool regroup_wanted; /* the members have changed since the last round */
    struct volume *volumes[MAX_VOLUMES];
    struct list volume_list;
    uint32_t volume_count;
    uint32_t delta_volumes;
    uint32_t *order_places;
    uint64_t exposed_until[MAX_MEMBERS]; /* a round, for each tolerance; see flash/exposure.h */
    uint64_t routed_blocks;
    uint64_t marked_version; /* of the topology by which lost blocks were last marked */
    struct log_limit offline_log_limit;
};

/* Staging follows the size that the array was formatted with, so that it fits after a growth. */
struct geometry geometry_of(uint64_t chunk_bytes, uint64_t first_chunks, uint64_t flash_chunks,
                            bool encrypted);

int cache_create(struct runtime *runtime, struct array *array, const struct cache_options *options,
                 struct staging_store *store, struct cache **cache, struct error *error);
void cache_free(struct cache *cache);

/* Locked. Catches up with the array's members. */
void cache_refresh(struct cache *cache);
/* Locked. */
void cache_set_options(struct cache *cache, const struct cache_options *options);
/* Locked. Tells the policy how full and how worn the array is. */
void cache_update_policy(struct cache *cache);

/* True if a client has made a request in the last moments, so background work should be gentle. */
bool cache_is_busy(struct cache *cache);
/* 0, -ESHUTDOWN or -ECANCELED. */
int cache_check_cancel(const struct cache *cache, const struct cancel *cancel);

static inline uint64_t cache_now_ns(const struct cache *cache)
{
    return runtime_now_ns(cache->runtime);
}

static inline void cache_lock(struct cache *cache)
{
    pthread_mutex_lock(&cache->mutex);
}

static inline void cache_unlock(struct cache *cache)
{
    pthread_mutex_unlock(&cache->mutex);
}

/* Locked; may wait. For long scans: lets others take the mutex. */
void cache_breathe(struct cache *cache);

/* Locked; may wait. */
static inline void cache_await_progress(struct cache *cache, uint64_t timeout_ns)
{
    runtime_wait(cache->runtime, &cache->progress, &cache->mutex, timeout_ns);
}

static inline void cache_announce_progress(struct cache *cache)
{
    runtime_wake(cache->runtime, &cache->progress);
}

static inline void cache_wake_job(struct cache *cache, enum job job)
{
    runtime_wake(cache->runtime, &cache->job_due[job]);
}
