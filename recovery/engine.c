/* Stopping the engine, and its settings. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "cache-core/delta/delta.h"
#include "cache-core/flash/class.h"
#include "cache-core/flash/index.h"
#include "cache-core/flash/stream.h"
#include "cache-core/journal/commit.h"
#include "cache-core/journal/journal.h"
#include "cache-core/journal/record.h"
#include "cache-core/journal/staging.h"
#include "cache-core/volume/offline.h"
#include "cache-core/volume/tidy.h"
#include "common/scratch.h"
#include "recovery/engine-internal.h"

/* Working buffers, thread stacks and code. */
#define OVERHEAD_BYTES (32 * MIB + SCRATCH_SHARED_BYTES)
/* A chunk's share of its container, its layout and the free lists. */
#define BYTES_PER_CHUNK 176U

void engine_begin_admin(struct engine *engine)
{
    while (engine->administering)
        cache_await_progress(engine->cache, WAIT_FOREVER);
    engine->administering = true;
    cache_refresh(engine->cache);
}

void engine_end_admin(struct engine *engine)
{
    engine->administering = false;
    cache_announce_progress(engine->cache);
}

int engine_explain(int err, struct error *error)
{
    switch (-err) {
    case 0:
        return 0;
    case ENODEV:
        return error_set(error, EIO, "no SSD of the array works; see `larder status`");
    case ESHUTDOWN:
        return error_set(error, ESHUTDOWN,
                         "the server is stopping; run the command again once it is back");
    case ECANCELED:
        return error_set(error, ECANCELED, "it was cancelled; run the command again to go on");
    default:
        return error_set(error, -err, "%s", strerror(-err));
    }
}

int engine_seal_all(struct cache *cache)
{
    for (enum stream stream = 0; stream < STREAM_COUNT; stream++) {
        commit_make_room(cache);
        stream_seal(cache, stream);
    }
    return commit_all(cache);
}

void engine_interrupt(struct engine *engine)
{
    LOCK_SCOPE(&engine->cache->mutex);
    engine->cache->interrupted = true;
    cache_announce_progress(engine->cache);
}

int engine_commit(struct engine *engine)
{
    struct cache *cache = engine->cache;
    LOCK_SCOPE(&cache->mutex);

    int err = commit_all(cache);
    return err || cache->state == ARRAY_EMPTYING ? -EIO : 0;
}

/* A backend that fails here costs no flushed data: the intents stay, and with them the doubt. */
static int stop_volume(struct volume *volume)
{
    struct cache *cache = volume->cache;
    int err = 0;

    if (volume->delta) {
        cache_unlock(cache);
        err = delta_stop(volume->delta);
        cache_lock(cache);
    }
    if (!volume->destager.failing || !region_set_is_empty(&volume->record.intents))
        (void)tidy_backend(volume);
    if (volume->record.owes_an_error) {
        log_line(LOG_LEVEL_ERROR,
                 "volume \"%s\": %s failed a flush and may have lost unflushed writes, and no "
                 "client has been told; check the file system on it",
                 volume->record.name, volume->backend.device->path);
        return -EIO;
    }
    return cache->state == ARRAY_UP ? err : 0;
}

int engine_stop(struct engine *engine)
{
    struct cache *cache = engine->cache;

    engine_interrupt(engine);
    if (!cache->read_only)
        (void)engine_commit(engine);
    engine_join_threads(engine);
    if (cache->read_only)
        return 0;

    LOCK_SCOPE(&cache->mutex);
    /* With no SSD left, what is staged is worth destaging now. More would take too long. */
    cache->interrupted =
        cache->state != ARRAY_UP &&
        cache->totals.dirty > (uint64_t)cache->geometry.staging_buffers * cache->geometry.rows;
    int err = offline_pass_through(cache);
    LIST_EACH (link, &cache->volume_list) {
        struct volume *volume = CONTAINER_OF(link, struct volume, link);
        int volume_err =
            volume->serving && (cache->state == ARRAY_UP || cache->state == ARRAY_PASSING)
                ? stop_volume(volume)
                : 0;
        err = err ? err : volume_err;
    }
    commit_make_room(cache);
    record_wear(cache);
    if (engine_seal_all(cache) || cache->state != ARRAY_UP)
        return offline_pass_through(cache);

    struct journal_anchor anchor = commit_anchor(cache, cache->journal->start_page);
    commit_lead(cache);
    /* The journal is complete without this, which only spares the next start some checks. */
    (void)array_release(engine->array, &anchor);
    commit_resign(cache);
    return err;
}

void engine_free(struct engine *engine)
{
    if (!engine)
        return;
    if (engine->worker_count) {
        engine_interrupt(engine);
        engine_join_threads(engine);
    }
    free(engine->rebuild.work.items);
    free(engine->heat.promotions.items);
    cache_free(engine->cache);
    array_free(engine->array);
    free(engine);
}

uint64_t engine_memory_bytes(const struct array_plan *plan, bool encrypted)
{
    uint64_t chunks = plan->flash_bytes / plan->chunk_bytes;
    struct geometry geometry = geometry_of(plan->chunk_bytes, chunks, chunks, encrypted);

    return geometry.flash_blocks * index_bytes_per_slot(encrypted) +
           policy_memory_bytes(geometry.flash_blocks) + chunks * BYTES_PER_CHUNK +
           staging_bytes(&geometry, plan->journal_bytes) + OVERHEAD_BYTES;
}

struct protection engine_reduce_protection(struct protection wanted, uint32_t ssds,
                                           uint32_t domains)
{
    return protection_reduce(wanted, min_u32(ssds, domains), domains);
}

static size_t describe(char *text, size_t size_bytes, uint32_t data_class,
                       struct protection protection)
{
    if (!protection.parity && protection.copies == 1)
        return (size_t)snprintf(text, size_bytes, " class%u=none", data_class);
    return (size_t)snprintf(text, size_bytes, " class%u=%s:%u", data_class,
                            protection.parity ? "parity" : "mirror",
                            protection.parity ? protection.parity : protection.copies);
}

void engine_warn_of_reductions(struct cache *cache)
{
    char text[32 * CLASS_COUNT];
    size_t used = 0;

    for (enum data_class data_class = 0; data_class < CLASS_COUNT; data_class++) {
        struct protection wanted = cache->options.classes[data_class];
        struct protection given = topology_protection(&cache->topology, wanted, data_class);
        if (wanted.copies != MIRROR_ALL &&
            given.copies + given.parity < wanted.copies + wanted.parity)
            used += describe(text + used, sizeof(text) - used, data_class, given);
    }
    if (used)
        log_line(LOG_LEVEL_WARNING,
                 "the array is too small for its settings, so protection is reduced to%s; add SSDs "
                 "or a log=",
                 text);
}

int engine_set_options(struct engine *engine, const struct cache_options *options,
                       struct error *error)
{
    struct cache *cache = engine->cache;
    LOCK_SCOPE(&cache->mutex);
    bool classes_changed =
        memcmp(cache->options.classes, options->classes, sizeof(options->classes)) != 0;

    cache_refresh(cache);
    cache_set_options(cache, options);
    if (!classes_changed)
        return 0;
    engine_warn_of_reductions(cache);
    /* This seals the open containers, so that later writes get the new protection. */
    return engine_explain(commit_until(cache, commit_open_round(cache)), error);
}

int engine_change_key(struct engine *engine, const struct user_key *key, struct error *error)
{
    LOCK_SCOPE(&engine->cache->mutex);
    commit_lead(engine->cache);
    int err = array_change_key(engine->array, key, error);
    commit_resign(engine->cache);
    return err;
}
