/* Opening an array: from its devices to a cache that takes requests.
 *
 * Start-up ends by writing a snapshot as a new log, after the end of the old one, and only then
 * points the superblock at it. A crash before that finds everything as it was.
 */
#include <errno.h>
#include <stdlib.h>

#include "cache-core/flash/class.h"
#include "cache-core/flash/index.h"
#include "cache-core/journal/commit.h"
#include "cache-core/journal/journal.h"
#include "cache-core/journal/snapshot.h"
#include "cache-core/journal/staging.h"
#include "common/size.h"
#include "recovery/engine-internal.h"
#include "recovery/lost.h"
#include "recovery/replay.h"
#include "recovery/restore.h"

/* A block that keeps failing after its round was accepted is lost after this many starts. */
#define MAX_REPLAYS 4U
/* The array counts as in use if this many starts each find a superblock that they had missed. */
#define MAX_RESTARTS 8U

struct startup {
    const struct engine_setup *setup;
    struct engine *engine;
    struct cache *cache;
    struct replay replay;
    member_set members;   /* that were readable when the journal was replayed */
    uint64_t lost_blocks; /* of the last round, as far as the journal knew */
    uint32_t attempt;
    struct error *error;
};

/* Lets a second attempt at starting have the same staging memory as the first. */
struct kept_store {
    struct staging_store store;
    struct staging_store *inner;
    void *memory;
};

static int map_once(struct staging_store *store, size_t size_bytes, void **memory,
                    struct error *error)
{
    struct kept_store *kept = (struct kept_store *)store;
    int err = kept->memory ? 0 : kept->inner->map(kept->inner, size_bytes, &kept->memory, error);
    *memory = kept->memory;
    return err;
}

static int read_journal(struct startup *startup)
{
    struct cache *cache = startup->cache;

    startup->members = cache->topology.readable;
    cache_unlock(cache);
    int err = replay_journal(&startup->replay, startup->error);
    cache_lock(cache);
    /* The numbers of rounds that were begun and lost are not used again. */
    commit_set_round(
        cache,
        max_u64(startup->replay.last_round, startup->replay.past.anchor.confirmed_round) + 3);
    return err;
}

/* The totals would leave out the pages of shelves. */
static uint64_t count_lost_fresh_blocks(const struct startup *startup)
{
    const struct number_list *slots = &startup->replay.applier.fresh_slots;
    uint64_t count = 0;

    for (size_t i = 0; i < slots->count; i++)
        count +=
            (index_get(startup->cache->index, (slot_t)slots->items[i]).flags & ENTRY_LOST) != 0;
    return count;
}

static int build_index(struct startup *startup)
{
    struct replay *replay = &startup->replay;

    startup->engine->scrub.bad_journal_pages = replay->bad_copies;
    startup->engine->scrub.ended_s = replay->past.scrubbed_s;
    if (replay->applier.wear.wall_s)
        policy_restore_wear(startup->cache->policy, replay->applier.wear);

    int err = replay_build_index(replay, startup->error);
    startup->lost_blocks = err ? 0 : count_lost_fresh_blocks(startup);
    return err;
}

static int take_ownership(struct startup *startup)
{
    if (startup->cache->read_only)
        return 0;
    commit_lead(startup->cache);
    int err = array_take_ownership(startup->engine->array, startup->error);
    /* Members that are absent may lack the last round, whose blocks are about to be destaged. */
    if (!err && startup->replay.unconfirmed)
        array_note_change(startup->engine->array);
    commit_resign(startup->cache);
    return err;
}

static int mend_container(struct startup *startup, struct container *container)
{
    struct restore_request request = {
        .verify = true, .at_start = true, .staged = startup->replay.staged};
    bool was_open = container->state == CONTAINER_OPEN;
    int err;

    container->state = CONTAINER_SEALED;
    container->unsummarised = was_open && startup->cache->read_only;
    /* What this writes reaches the members that are present only. No reader has the layout yet. */
    if (was_open || startup->replay.staged)
        container->layout->round = commit_open_round(startup->cache) - 1;
    do
        err = restore_container(startup->cache, container, &request);
    while (err == -EAGAIN && startup->cache->state == ARRAY_UP);
    return err;
}

/* Gives every copy what the last rounds wrote, and seals the containers that were open. */
static int finish_last_rounds(struct startup *startup)
{
    struct cache *cache = startup->cache;
    struct applier *applier = &startup->replay.applier;
    struct number_list *ids = &applier->fresh_containers;
    int err = 0;

    for (size_t i = 0; i < applier->fresh_slots.count && !err; i++) {
        const struct strip *strip =
            strip_at(cache, slot_strip(cache, (slot_t)applier->fresh_slots.items[i]));
        if (strip->in_use && (!ids->count || ids->items[ids->count - 1] != strip->container))
            err = number_list_add(ids, strip->container);
    }
    for (container_id_t id = 0; id < containers_end(cache) && !err; id++) {
        if (container_at(cache, id)->state == CONTAINER_OPEN)
            err = number_list_add(ids, id);
    }
    number_list_sort(ids);
    for (size_t i = 0; i < ids->count && !err; i++) {
        struct container *container = container_at(cache, (container_id_t)ids->items[i]);
        if (container_in_use(container) && (!i || ids->items[i - 1] != ids->items[i]))
            err = mend_container(startup, container);
    }
    return err ? engine_explain(err == -EAGAIN ? -ENODEV : err, startup->error) : 0;
}

/* The last round may have been accepted for the sake of a copy that has failed since, before it
 * could be copied. Without that copy, the round may count as torn instead. */
static int confirm_verdict(struct startup *startup)
{
    struct cache *cache = startup->cache;

    if (cache->read_only || startup->replay.staged || !startup->replay.applier.fresh_slots.count)
        return 0;
    if (commit_flush_members(cache))
        return engine_explain(-ENODEV, startup->error);
    if (startup->members & ~cache->topology.readable)
        return -EAGAIN;
    bool lost_more = count_lost_fresh_blocks(startup) > startup->lost_blocks;
    return lost_more && startup->attempt < MAX_REPLAYS ? -EAGAIN : 0;
}

static int begin_new_log(struct startup *startup)
{
    struct cache *cache = startup->cache;
    uint64_t epoch;

    if (cache->read_only)
        return 0;
    runtime_random(cache->runtime, &cache->journal->log_id, sizeof(cache->journal->log_id));
    runtime_random(cache->runtime, &epoch, sizeof(epoch));
    commit_start(cache);
    if (snapshot_take(cache))
        return engine_explain(-ENODEV, startup->error);
    staging_adopt(cache->staging, cache->journal->log_id, commit_open_round(cache), epoch,
                  startup->replay.staged);
    startup->engine->follows_a_cut = !startup->replay.staged;

    commit_lead(cache);
    int err = array_clear_void(startup->engine->array, startup->error);
    array_forget_old_logs(startup->engine->array);
    commit_resign(cache);
    cache->admitting = true;
    return err;
}

static int review_losses(struct startup *startup)
{
    lost_review(startup->engine);
    return 0;
}

static int announce(struct startup *startup)
{
    if (startup->cache->read_only)
        return 0;
    if (startup->replay.bad_copies && startup->replay.past.stopped_cleanly)
        log_line(LOG_LEVEL_WARNING,
                 "the journal had %llu bad pages, which were repaired from their copies",
                 (unsigned long long)startup->replay.bad_copies);
    engine_warn_of_reductions(startup->cache);
    return 0;
}

static int check_memory(const struct engine_setup *setup, struct array *array, struct error *error)
{
    const struct array_shape *shape = array_shape(array);
    struct array_plan plan = {shape->chunk_bytes, shape->journal_bytes,
                              shape->peak_chunks * shape->chunk_bytes};
    uint64_t needed_bytes = engine_memory_bytes(&plan, shape->cipher != NULL);

    if (!setup->memory_limit_bytes || needed_bytes <= setup->memory_limit_bytes)
        return 0;
    return error_set(
        error, ENOMEM,
        "%s of flash needs %s of memory, but only %s is available; free some, or format a "
        "smaller array",
        size_format(plan.flash_bytes).text, size_format(needed_bytes).text,
        size_format(setup->memory_limit_bytes).text);
}

static int run_steps(struct startup *startup)
{
    static int (*const steps[])(struct startup *) = {
        read_journal,    build_index,   take_ownership, finish_last_rounds,
        confirm_verdict, review_losses, begin_new_log,  announce,
    };
    LOCK_SCOPE(&startup->cache->mutex);
    int err = 0;

    for (size_t i = 0; i < COUNT_OF(steps) && !err; i++)
        err = steps[i](startup);
    return err;
}

/* Takes the devices that have failed out of the setup. */
static void leave_out_failed(struct array *array, struct array_setup *setup, struct device **ssds)
{
    for (uint32_t member = 0; member < MAX_MEMBERS; member++) {
        struct member_info info;
        array_member_info(array, member, &info);
        if (info.record.state != MEMBER_OUT || !info.device)
            continue;
        if (setup->log == info.device)
            setup->log = NULL;
        for (uint32_t i = 0; i < setup->ssd_count; i++) {
            if (ssds[i] == info.device)
                ssds[i] = ssds[--setup->ssd_count];
        }
    }
}

static int try_open(const struct engine_setup *setup, struct engine *engine, uint32_t attempt,
                    struct error *error)
{
    struct startup startup = {.setup = setup, .engine = engine, .attempt = attempt, .error = error};

    int err = array_open(&setup->array, &engine->array, &startup.replay.past, error);
    if (!err)
        err = check_memory(setup, engine->array, error);
    if (!err)
        err = cache_create(setup->array.runtime, engine->array, &setup->options, setup->staging,
                           &engine->cache, error);
    if (!err) {
        engine->cache->dataless = setup->dataless;
        startup.cache = startup.replay.applier.cache = engine->cache;
        err = run_steps(&startup);
    }
    applier_free(&startup.replay.applier);
    return err;
}

int engine_open(const struct engine_setup *given, struct engine **opened, struct error *error)
{
    struct engine_setup setup = *given;
    struct kept_store kept = {{map_once}, given->staging, NULL};
    struct device *ssds[MAX_OFFERED_SSDS];

    if (given->array.ssd_count > MAX_OFFERED_SSDS)
        return error_set(error, EINVAL, "an array has at most %d SSDs", MAX_SSDS);
    for (uint32_t i = 0; i < given->array.ssd_count; i++) {
        ssds[i] = given->array.ssds[i];
        ssds[i]->timeout_ms = given->options.ssd_timeout_ms;
    }
    setup.array.ssds = ssds;
    setup.staging = given->staging ? &kept.store : NULL;

    for (uint32_t attempt = 1;; attempt++) {
        struct engine *engine = calloc(1, sizeof(*engine));
        if (!engine)
            return error_set(error, ENOMEM, "out of memory");
        int err = try_open(&setup, engine, attempt, error);
        if (!err) {
            *opened = engine;
            return 0;
        }
        bool again = err == -EAGAIN && engine->cache;
        if (again) {
            leave_out_failed(engine->array, &setup.array, ssds);
            /* The lease that the first attempt took is this process's own. */
            setup.array.owner_lives = NULL;
        }
        engine_free(engine);
        if (!again && (err != -ERESTART || attempt >= MAX_RESTARTS))
            return err == -ERESTART ? -EBUSY : err;
    }
}
