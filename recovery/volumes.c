#include "recovery/volumes.h"

#include <errno.h>

#include "cache-core/delta/delta.h"
#include "cache-core/flash/block.h"
#include "cache-core/flash/class.h"
#include "cache-core/flash/stream.h"
#include "cache-core/journal/commit.h"
#include "cache-core/journal/record.h"
#include "cache-core/volume/claims.h"
#include "cache-core/volume/destage.h"
#include "cache-core/volume/drain.h"
#include "cache-core/volume/offline.h"
#include "cache-core/volume/order.h"
#include "cache-core/volume/read.h"
#include "cache-core/volume/tidy.h"
#include "common/size.h"
#include "recovery/lost.h"

struct volume *volume_find(const struct cache *cache, const char *name)
{
    LIST_EACH (link, &cache->volume_list) {
        struct volume *volume = CONTAINER_OF(link, struct volume, link);
        if (strcmp(volume->record.name, name) == 0)
            return volume;
    }
    return NULL;
}

bool volume_owns(void *context, const struct entry *entry)
{
    return key_volume(entry->key) == ((const struct volume *)context)->record.id;
}

void volume_detach(struct volume *volume)
{
    if (volume->delta) {
        delta_free(volume->delta);
        volume->cache->delta_volumes--;
    }
    volume->delta = NULL;
    volume->backend.device = NULL;
    destager_drop_batch(volume);
}

void volume_forget(struct volume *volume)
{
    struct cache *cache = volume->cache;

    blocks_drop_if(cache, volume_owns, volume);
    commit_make_room(cache);
    record_forget(cache, volume->record.id);
    (void)policy_set_volume(cache->policy, volume->record.id, NULL);
    volume_free(volume);
}

struct device *engine_volume_device(struct volume *volume)
{
    return &volume->device;
}

uint32_t engine_volume_losses(const struct volume *volume)
{
    return volume->backend.losses;
}

int engine_prefetch(struct volume *volume, uint64_t size_bytes, uint64_t offset)
{
    return volume_fetch(volume, size_bytes, offset, false);
}

static int explain_drain(const struct volume *volume, int err, struct error *error)
{
    const char *name = volume->record.name;

    if (!err || err == -ESHUTDOWN || err == -ECANCELED ||
        (err == -ENODEV && volume->cache->state != ARRAY_UP))
        return engine_explain(err, error);
    if (err == -EBADMSG)
        return error_set(error, EIO, "volume \"%s\" has lost %s of dirty data; see `larder lost`",
                         name, size_format(volume->lost_blocks * BLOCK_BYTES).text);
    if (err == -EBUSY && volume->held)
        return error_set(error, EBUSY,
                         "volume \"%s\" is held by a checkpoint; try again when that ends", name);
    if (err == -EROFS && volume->backend.device->read_only)
        return error_set(error, EROFS,
                         "volume \"%s\" is served read-only; serve it writable to drain it", name);
    return error_set(error, EIO,
                     "cannot write to %s, the backend of volume \"%s\": %s; the data stays dirty, "
                     "so mend it and try again",
                     volume->backend.device->path, name, strerror(-err));
}

/* Makes durable all that the backend has been given. */
static int settle_backend(struct volume *volume)
{
    struct cache *cache = volume->cache;
    int err = 0;

    if (volume->backend.device->read_only)
        return 0;
    if (volume->delta) {
        cache_unlock(cache);
        err = delta_drain(volume->delta);
        cache_lock(cache);
    }
    return err ? err : tidy_backend(volume);
}

/* An open container keeps its copies, even once nothing in it is dirty. */
static int free_idle_copies(struct cache *cache)
{
    for (enum stream stream = 0; stream < STREAM_COUNT && !cache->totals.dirty; stream++) {
        commit_make_room(cache);
        if (stream_kinds[stream].takes_dirty)
            stream_seal(cache, stream);
    }
    int err = commit_all(cache);
    containers_settle(cache);
    return err ? err : commit_all(cache);
}

static int drain_once(struct volume *volume, const struct cancel *cancel)
{
    struct cache *cache = volume->cache;

    int err = cache->state == ARRAY_UP ? drain_dirty(volume, false, cancel) : 0;
    if (cache->state != ARRAY_UP)
        err = offline_pass_through(cache) ? -ENODEV : 0;
    if (!err)
        err = settle_backend(volume);
    if (!err && free_idle_copies(cache) && offline_pass_through(cache))
        err = -ENODEV;
    lost_review(volume->engine);
    return volume->lost_blocks && (!err || err == -ENODEV) ? -EBADMSG : err;
}

/* A lost block that turns up meanwhile may have been passed over, and is no longer reported. */
static int drain(struct volume *volume, const struct cancel *cancel)
{
    uint64_t found_blocks;
    int err;

    lost_review(volume->engine);
    do {
        found_blocks = volume->found_blocks;
        err = drain_once(volume, cancel);
    } while (!err && volume->found_blocks != found_blocks);
    return err;
}

int engine_drain(struct volume *volume, const struct cancel *cancel, struct error *error)
{
    int err = lost_retry(volume, cancel);
    if (err)
        return engine_explain(err, error);

    LOCK_SCOPE(&volume->cache->mutex);
    return explain_drain(volume, drain(volume, cancel), error);
}

static void retire(struct engine *engine, struct volume *volume)
{
    struct cache *cache = engine->cache;

    engine_begin_admin(engine);
    volume->serving = false;
    while (volume->users || volume->destager.busy)
        cache_await_progress(cache, WAIT_FOREVER);
    volume_detach(volume);
    volume_forget(volume);
    /* If this fails, the next start still knows the volume, and reports any dirty data. */
    (void)commit_all(cache);
    engine_end_admin(engine);
}

int engine_remove_volume(struct engine *engine, struct volume *volume, struct error *error)
{
    LOCK_SCOPE(&engine->cache->mutex);

    int err = volume->held ? -EBUSY : drain(volume, NULL);
    if (err)
        return explain_drain(volume, err, error);
    retire(engine, volume);
    return 0;
}

void engine_discard_volume(struct engine *engine, struct volume *volume)
{
    array_note_change(engine->cache->array);
    LOCK_SCOPE(&engine->cache->mutex);
    retire(engine, volume);
}

int engine_forget_volume(struct engine *engine, const char *name, bool discard, struct error *error)
{
    struct cache *cache = engine->cache;
    int err = 0;

    array_note_change(cache->array);
    LOCK_SCOPE(&cache->mutex);
    engine_begin_admin(engine);
    struct volume *volume = volume_find(cache, name);
    uint64_t dirty_blocks = volume ? volume_dirty_blocks(volume) + volume->lost_blocks : 0;

    if (!volume) {
        err = error_set(error, ENOENT, "the array has no volume \"%s\"; see `larder status`", name);
    } else if (volume->serving) {
        err = error_set(error, EBUSY, "volume \"%s\" is being served", name);
    } else if (dirty_blocks && !discard) {
        err = error_set(
            error, EBUSY,
            "volume \"%s\" has %s of dirty data; serve it with its backend, or pass --discard",
            name, size_format(dirty_blocks * BLOCK_BYTES).text);
    } else {
        volume_forget(volume);
        err = engine_explain(commit_all(cache), error);
    }
    engine_end_admin(engine);
    return err;
}

/* Not locked. Claims the whole volume and becomes its destager. A drain keeps that role for long,
 * and the claim stops every request, so it is not held during the wait. */
static int silence(struct volume *volume, struct claim *claim)
{
    struct cache *cache = volume->cache;
    int err;

    LOCK_SCOPE(&cache->mutex);
    /* This keeps background work from taking the role while the claim is awaited. */
    volume->destager.candidates++;
    while (!(err = destager_take(volume, NULL))) {
        destager_leave(volume);
        cache_unlock(cache);
        claim_take(volume->claims, claim, WHOLE_VOLUME, true);
        cache_lock(cache);
        if (!volume->destager.busy) {
            volume->destager.busy = true;
            break;
        }
        cache_unlock(cache);
        claim_release(claim);
        cache_lock(cache);
    }
    volume->destager.candidates--;
    return err;
}

/* Not locked. Runs `change` locked, with no request and no destage under way. */
static int change_quietly(struct volume *volume,
                          int (*change)(struct volume *volume, const void *context),
                          const void *context)
{
    struct claim claim;
    int err = silence(volume, &claim);
    if (err)
        return err;

    cache_lock(volume->cache);
    err = change(volume, context);
    destager_leave(volume);
    cache_unlock(volume->cache);
    claim_release(&claim);
    return err;
}

static int take_options(struct volume *volume, const void *context)
{
    const struct volume_options *options = context;
    struct volume_options old = volume->options;

    int err = policy_set_volume(volume->cache->policy, volume->record.id, options);
    if (err)
        return err;
    volume->options = *options;
    err = options->mode == old.mode ? 0 : drain_update_order(volume);
    if (err) {
        volume->options = old;
        (void)policy_set_volume(volume->cache->policy, volume->record.id, &old);
    }
    volume->ignores_clean = volume->options.mode == MODE_PASSTHROUGH && !volume->tags.count;
    cache_wake_job(volume->cache, JOB_DESTAGE);
    return err;
}

int engine_set_volume_options(struct volume *volume, const struct volume_options *options,
                              struct error *error)
{
    cache_lock(volume->cache);
    bool same_mode = options->mode == volume->options.mode;
    int err = same_mode ? take_options(volume, options) : 0;
    cache_unlock(volume->cache);

    if (!same_mode)
        err = change_quietly(volume, take_options, options);
    if (!err && volume->delta)
        delta_set_options(volume->delta, options);
    return engine_explain(err, error);
}

/* For the time of a hold, any volume is ordered: that keeps the later writes from the earlier. */
static int begin_hold(struct volume *volume, const void *context)
{
    (void)context;
    if (volume->held)
        return -EBUSY;
    volume->held = true;
    int err = drain_update_order(volume);
    if (err) {
        volume->held = false;
        return err;
    }
    destager_drop_batch(volume);
    order_close_epoch(volume->order);
    volume->hold_place = order_tail(volume->order);
    return 0;
}

static int follow_mode(struct volume *volume, const void *context)
{
    (void)context;
    return drain_update_order(volume);
}

int engine_hold(struct volume *volume, const struct cancel *cancel, struct error *error)
{
    struct cache *cache = volume->cache;

    int err = change_quietly(volume, begin_hold, NULL);
    bool began = !err;
    cache_lock(cache);
    if (!err)
        err = cache->state == ARRAY_UP ? drain_held(volume, cancel) : -ENODEV;
    if (!err)
        err = settle_backend(volume);
    err = explain_drain(volume, err, error);
    cache_unlock(cache);

    if (err && began)
        engine_release(volume);
    return err;
}

void engine_release(struct volume *volume)
{
    cache_lock(volume->cache);
    volume->held = false;
    cache_announce_progress(volume->cache);
    cache_unlock(volume->cache);
    /* If the server is stopping, the order stays until the volume is next attached. */
    (void)change_quietly(volume, follow_mode, NULL);
}
