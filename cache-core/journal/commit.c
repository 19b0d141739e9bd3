#include "cache-core/journal/commit.h"

#include <errno.h>
#include <stdlib.h>

#include "cache-core/flash/stream.h"
#include "cache-core/journal/record.h"
#include "cache-core/journal/round.h"
#include "cache-core/journal/snapshot.h"
#include "cache-core/journal/staging.h"
#include "common/log.h"

/* How long records stay in staging alone when no one flushes. */
#define STAGED_NS (5 * NS_PER_S)
/* The last round before a power cut may be torn, so its data is checked, and damage to it would
 * pass for a tear. An empty round soon after it ends that doubt. */
#define CONFIRM_NS (5 * NS_PER_MS)
#define WEAR_RECORD_NS (10 * NS_PER_S)

struct committer {
    pthread_cond_t finished;
    bool recording;
    bool leading;
    uint32_t candidates; /* waiting in commit_lead(); they go before the next round */
    uint64_t open_round;
    uint64_t durable_round;
    uint64_t durable_page;
    uint64_t count;
    size_t room_bytes;
    uint64_t due_ns; /* when the open round should be written; 0: never */
    uint64_t wear_recorded_ns;
    bool for_client;   /* a client is waiting for the open round */
    bool job_is_alert; /* it looks again within CONFIRM_NS */
    bool is_cut;
    struct round round;
};

struct committer *committer_create(struct cache *cache)
{
    struct committer *committer = calloc(1, sizeof(*committer));
    if (!committer)
        return NULL;
    pthread_cond_init(&committer->finished, NULL);
    /* The rest of a round is for the snapshot, which must outrun the clients. */
    committer->room_bytes = journal_round_bytes(array_shape(cache->array)->journal_bytes) / 3;
    if (!round_init(&committer->round, cache))
        return committer;
    committer_free(committer);
    return NULL;
}

void committer_free(struct committer *committer)
{
    if (committer)
        round_destroy(&committer->round);
    free(committer);
}

void commit_set_round(struct cache *cache, uint64_t open_round)
{
    struct committer *committer = cache->committer;
    committer->open_round = open_round;
    committer->durable_round = open_round - 1;
    committer->durable_page = cache->journal->head_page;
    committer->is_cut = false;
    staging_begin_round(cache->staging, open_round);
}

void commit_start(struct cache *cache)
{
    cache->committer->recording = true;
}

uint64_t commit_open_round(const struct cache *cache)
{
    return cache->committer->open_round;
}

uint64_t commit_durable_round(const struct cache *cache)
{
    return cache->committer->durable_round;
}

uint64_t commit_count(const struct cache *cache)
{
    return cache->committer->count;
}

uint64_t commit_changes(const struct cache *cache)
{
    return cache->committer->count << 32 | staging_open_bytes(cache->staging);
}

struct journal_anchor commit_anchor(const struct cache *cache, uint64_t start_page)
{
    return (struct journal_anchor){cache->journal->log_id, start_page,
                                   cache->committer->durable_page, cache->committer->durable_round};
}

static bool is_recording(const struct cache *cache)
{
    return cache->committer->recording && cache->state == ARRAY_UP;
}

void commit_add_record(struct cache *cache, const void *record, size_t size_bytes)
{
    if (!is_recording(cache))
        return;
    if (!cache->committer->due_ns)
        cache->committer->due_ns = cache_now_ns(cache) + STAGED_NS;
    staging_append(cache->staging, record, size_bytes);
}

void commit_make_room(struct cache *cache)
{
    /* If the round fails, nothing is recorded any more. */
    while (is_recording(cache) &&
           staging_open_bytes(cache->staging) >= cache->committer->room_bytes)
        (void)commit_until(cache, commit_open_round(cache));
}

static void cut(struct cache *cache)
{
    struct committer *committer = cache->committer;
    struct round *round = &committer->round;
    uint64_t now_ns = cache_now_ns(cache);

    if (cache->regroup_wanted)
        staged_regroup(cache);
    cache->regroup_wanted = false;
    if (cache->options.wear_limit_dwpd > 0 && staging_open_bytes(cache->staging) &&
        now_ns >= committer->wear_recorded_ns + WEAR_RECORD_NS) {
        record_wear(cache);
        committer->wear_recorded_ns = now_ns;
    }
    snapshot_extend(cache, committer->for_client);

    round->number = committer->open_round++;
    round->for_client = committer->for_client;
    round->members = cache->topology.readable;
    round->first_page = cache->journal->head_page;
    round->start_page = cache->journal->start_page;
    round->records = staging_round(cache->staging, round->number, &round->record_bytes);
    cache->journal->head_page += journal_pages_for(round->record_bytes);
    staged_cut(cache, &round->data);
    staging_begin_round(cache->staging, committer->open_round);

    committer->is_cut = true;
    committer->for_client = false;
    committer->due_ns = 0;
}

static void schedule_confirmation(struct cache *cache, const struct round *round)
{
    struct committer *committer = cache->committer;

    if (!round->record_bytes)
        return;
    uint64_t due_ns = cache_now_ns(cache) + (round->for_client ? CONFIRM_NS : STAGED_NS);
    committer->due_ns = committer->due_ns ? min_u64(committer->due_ns, due_ns) : due_ns;
    if (round->for_client && !committer->job_is_alert)
        cache_wake_job(cache, JOB_COMMIT);
}

static void finish(struct cache *cache, const struct round *round)
{
    struct committer *committer = cache->committer;

    committer->is_cut = false;
    committer->count++;
    staging_note_written(cache->staging, round->number);
    snapshot_note_members(cache);
    if (round->members & ~cache->topology.readable)
        return;

    committer->durable_round = round->number;
    committer->durable_page = cache->journal->head_page;
    array_note_durable(cache->array, round->number);
    staged_release(cache, round->number);
    containers_collect(cache);
    cache_update_policy(cache);
    schedule_confirmation(cache, round);
}

static void go_down(struct cache *cache, int err)
{
    cache_refresh(cache);
    if (err != -ENODEV && cache->state == ARRAY_UP) {
        log_event(
            LOG_LEVEL_ERROR, "array-failed",
            "the journal cannot be written (%s), so the SSDs are out of use; restart the server",
            strerror(-err));
        cache->state = ARRAY_DOWN;
    }
}

static void move_anchor(struct cache *cache)
{
    member_set joined;
    struct journal_anchor anchor = commit_anchor(cache, snapshot_finish(cache, &joined));

    cache_unlock(cache);
    int err = array_move_anchor(cache->array, &anchor, joined);
    cache_lock(cache);
    if (err) {
        go_down(cache, err);
        return;
    }
    cache->journal->start_page = anchor.start_page;
    snapshot_note_anchored(cache);
    cache_refresh(cache);
}

static void lead_round(struct cache *cache)
{
    struct committer *committer = cache->committer;

    committer->leading = true;
    if (!committer->is_cut)
        cut(cache);
    cache_unlock(cache);
    int err = round_write(&committer->round, cache);
    cache_lock(cache);

    if (err) {
        go_down(cache, err);
    } else {
        cache_refresh(cache);
        finish(cache, &committer->round);
        if (snapshot_is_written(cache) && committer->durable_round == committer->round.number) {
            /* Those who wait for this round need not wait for the superblock too. */
            runtime_wake(cache->runtime, &committer->finished);
            move_anchor(cache);
        }
    }
    committer->leading = false;
    runtime_wake(cache->runtime, &committer->finished);
}

int commit_until(struct cache *cache, uint64_t round)
{
    struct committer *committer = cache->committer;

    while (committer->durable_round < round && committer->recording) {
        cache_refresh(cache);
        if (cache->state != ARRAY_UP)
            return cache->state == ARRAY_DOWN ? -ENODEV : 0;
        if (committer->leading || committer->candidates)
            runtime_wait(cache->runtime, &committer->finished, &cache->mutex, WAIT_FOREVER);
        else
            lead_round(cache);
    }
    return 0;
}

int commit_next(struct cache *cache)
{
    return commit_until(cache, commit_durable_round(cache) + 1);
}

int commit_all(struct cache *cache)
{
    if (cache->state == ARRAY_DOWN)
        return -ENODEV;
    return commit_until(cache, commit_open_round(cache) - !staging_open_bytes(cache->staging));
}

int commit_for_client(struct cache *cache)
{
    struct committer *committer = cache->committer;
    committer->for_client |= staging_open_bytes(cache->staging) > 0;
    return commit_all(cache);
}

void commit_cut_soon(struct cache *cache)
{
    struct committer *committer = cache->committer;

    if (is_recording(cache) && !committer->is_cut && !committer->leading &&
        streams_want_round(cache)) {
        cut(cache);
        cache_wake_job(cache, JOB_COMMIT);
    }
}

void commit_hurry(struct cache *cache)
{
    struct committer *committer = cache->committer;
    uint64_t due_ns = cache_now_ns(cache) + CONFIRM_NS;

    if (!is_recording(cache) || (committer->due_ns && committer->due_ns <= due_ns))
        return;
    committer->due_ns = due_ns;
    cache_wake_job(cache, JOB_COMMIT);
}

void commit_lead(struct cache *cache)
{
    struct committer *committer = cache->committer;

    committer->candidates++;
    while (committer->leading)
        runtime_wait(cache->runtime, &committer->finished, &cache->mutex, WAIT_FOREVER);
    committer->candidates--;
    committer->leading = true;
    cache_unlock(cache);
}

void commit_resign(struct cache *cache)
{
    cache_lock(cache);
    cache->committer->leading = false;
    cache_refresh(cache);
    runtime_wake(cache->runtime, &cache->committer->finished);
}

int commit_flush_members(struct cache *cache)
{
    commit_lead(cache);
    int err = array_write_round(cache->array, NULL, 0);
    commit_resign(cache);
    return err;
}

int commit_keep_lease(struct cache *cache, bool urgent)
{
    if (!array_lease_due(cache->array, urgent))
        return 0;
    commit_lead(cache);
    int err = array_lease_due(cache->array, urgent) ? array_renew_lease(cache->array) : 0;
    commit_resign(cache);
    return err;
}

bool commit_step(struct cache *cache)
{
    struct committer *committer = cache->committer;

    cache_refresh(cache);
    cache_update_policy(cache);
    if (!is_recording(cache) || commit_keep_lease(cache, false) || committer->leading)
        return false;

    if (committer->is_cut || cache->regroup_wanted || streams_want_round(cache) ||
        snapshot_wants_round(cache) ||
        (committer->due_ns && cache_now_ns(cache) >= committer->due_ns))
        return !commit_next(cache);
    return array_needs_publish(cache->array) && !commit_flush_members(cache);
}

uint64_t commit_rest_ns(struct cache *cache, uint64_t usual_ns)
{
    struct committer *committer = cache->committer;

    committer->job_is_alert =
        is_recording(cache) &&
        (committer->leading ||
         (committer->due_ns && committer->due_ns <= cache_now_ns(cache) + CONFIRM_NS));
    return committer->job_is_alert ? CONFIRM_NS : usual_ns;
}
