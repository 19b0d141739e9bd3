/* Scrub verifies every copy of every container, and then writes the metadata anew. */
#include <errno.h>

#include "cache-core/journal/commit.h"
#include "cache-core/journal/snapshot.h"
#include "recovery/lost.h"
#include "recovery/rebuild.h"
#include "recovery/restore.h"

static void begin_pass(struct engine *engine)
{
    struct cache *cache = engine->cache;
    struct scrub *scrub = &engine->scrub;

    scrub->status = (struct scrub_status){
        .running = true,
        .passes = scrub->status.passes,
        .total_bytes = (cache->totals.cached + cache->totals.shelved) * BLOCK_BYTES,
        .repaired_blocks = cache->read_only ? scrub->bad_journal_pages : 0,
    };
    scrub->cursor = 0;
    /* If this fails the array is down, and the pass ends with it. */
    (void)engine_seal_all(cache);
}

static void end_pass(struct engine *engine)
{
    struct cache *cache = engine->cache;
    struct scrub_status *status = &engine->scrub.status;

    engine->scrub.ended_s = runtime_wall_s(cache->runtime);
    if (!cache->read_only) {
        array_note_scrubbed(cache->array, engine->scrub.ended_s);
        if (snapshot_take(cache))
            return;
        log_event(
            status->lost_blocks ? LOG_LEVEL_ERROR : LOG_LEVEL_INFO, "scrub-finished",
            "scrub repaired %llu blocks, dropped %llu clean ones, and found %llu dirty ones lost",
            (unsigned long long)status->repaired_blocks, (unsigned long long)status->dropped_blocks,
            (unsigned long long)status->lost_blocks);
    }
    status->running = false;
    status->done_bytes = status->total_bytes;
    status->passes++;
}

/* Returns false if it has to wait for a container, or for memory. */
static bool continue_pass(struct engine *engine)
{
    struct cache *cache = engine->cache;
    struct scrub *scrub = &engine->scrub;

    if (scrub->cursor >= containers_end(cache)) {
        end_pass(engine);
        return true;
    }
    struct container *container = container_at(cache, scrub->cursor);
    uint64_t size_bytes = container->occupied * BLOCK_BYTES;

    int err = restore_verify(cache, container, &scrub->status);
    if (err == -EBUSY || err == -ENOMEM || err == -EAGAIN)
        return err == -EAGAIN;
    /* Those on members that are out are lost too, though nothing was read. */
    lost_review(engine);
    /* With no SSD, the delta logs cannot begin anew and drop their old pages. The RAID has given
     * those up, and its own scrub reports what that has cost. */
    if (container->stream != STREAM_SHELF || topology_ssds(&cache->topology))
        scrub->status.lost_blocks += container->lost;
    scrub->status.done_bytes =
        min_u64(scrub->status.done_bytes + size_bytes, scrub->status.total_bytes);
    scrub->cursor++;
    return true;
}

bool scrub_step(struct engine *engine)
{
    struct cache *cache = engine->cache;
    uint32_t interval_s = cache->options.scrub_interval_s;

    if (engine->scrub.status.running)
        return continue_pass(engine);
    if (!interval_s || runtime_wall_s(cache->runtime) < engine->scrub.ended_s + interval_s)
        return false;
    begin_pass(engine);
    return true;
}

/* Takes the repair job's turn, so that a rebuild that is needed still gets its own in between. */
static void take_turn(struct engine *engine, bool *begun)
{
    struct cache *cache = engine->cache;
    bool worked = false;

    if (!engine->rebuild.running) {
        engine->rebuild.running = true;
        if (!*begun)
            begin_pass(engine);
        worked = !*begun || (engine->scrub.status.running && continue_pass(engine));
        *begun = true;
        engine->rebuild.running = false;
    }
    if (!worked)
        cache_await_progress(cache, 10 * NS_PER_MS);
    else if (!cache->read_only && engine->rebuild.version != cache->topology.version)
        rebuild_step(engine);
}

int engine_scrub(struct engine *engine, const struct cancel *cancel, struct scrub_status *result,
                 struct error *error)
{
    struct cache *cache = engine->cache;
    LOCK_SCOPE(&cache->mutex);
    bool begun = false;
    int err = 0;

    while (!err && (!begun || engine->scrub.status.running)) {
        cache_refresh(cache);
        err = cache->state == ARRAY_UP ? cache_check_cancel(cache, cancel) : -ENODEV;
        if (!err)
            take_turn(engine, &begun);
    }
    *result = engine->scrub.status;
    if (err && begun)
        engine->scrub.status.running = false;
    return engine_explain(err, error);
}
