#include "cache-core/volume/destage.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "cache-core/flash/block.h"
#include "cache-core/flash/class.h"
#include "cache-core/flash/load.h"
#include "cache-core/journal/commit.h"
#include "cache-core/volume/backend.h"
#include "cache-core/volume/order.h"
#include "cache-core/volume/throttle.h"
#include "cache-core/volume/write-back.h"

#define TURN_NS (150 * NS_PER_MS)
#define TURN_BLOCKS 8192U
/* Dirty data rests this long before idle destage takes it, in case it is overwritten or trimmed. */
#define SETTLE_NS NS_PER_S
#define FIRST_BACKOFF_NS (20 * NS_PER_MS)
#define LONGEST_REST_NS (100 * NS_PER_MS)
#define LAST_BACKOFF_NS (5 * NS_PER_S)
/* Beside busy clients, idle destage rests this many times as long as it has worked. */
#define REST_FACTOR 30U
#define SHORT_GROUP_BLOCKS 16U
#define SHORT_GROUP_PAUSE_NS (200 * NS_PER_US)
#define SLOW_GROUP_NS (2 * NS_PER_MS)

int destager_take(struct volume *volume, const struct cancel *cancel)
{
    int err = 0;

    volume->destager.candidates++;
    while (volume->destager.busy && !err) {
        cache_await_progress(volume->cache, 100 * NS_PER_MS);
        err = cache_check_cancel(volume->cache, cancel);
    }
    volume->destager.candidates--;
    volume->destager.busy |= !err;
    return err;
}

void destager_leave(struct volume *volume)
{
    volume->destager.busy = false;
    cache_announce_progress(volume->cache);
}

void destager_drop_batch(struct volume *volume)
{
    free(volume->destager.batch);
    volume->destager.batch = NULL;
}

static void mark_item(struct volume *volume, const struct batch_item *item)
{
    struct cache *cache = volume->cache;
    struct entry entry = index_get(cache->index, item->slot);

    if ((entry.flags & ENTRY_DIRTY) && entry.key == volume_key(volume, item->block) &&
        slot_container(cache, item->slot)->serial == item->serial) {
        block_mark_clean(cache, item->slot);
        volume->destager.destaged_bytes += BLOCK_BYTES;
    } else if (index_find(cache->index, volume_key(volume, item->block), &entry) &&
               (entry.flags & ENTRY_DIRTY)) {
        /* It has been overwritten since, but a drain has had the version that it owed. */
        entry.flags = (uint8_t)((entry.flags & ~ENTRY_PHASE) | (volume->phase ? ENTRY_PHASE : 0));
        block_set(cache, &entry);
    }
}

static void mark_written(struct volume *volume, const struct batch *batch, uint32_t first)
{
    for (uint32_t i = first; i < batch->next; i++) {
        commit_make_room(volume->cache);
        volume->destager.marked_round = commit_open_round(volume->cache);
        if (batch->items[i].written)
            mark_item(volume, &batch->items[i]);
        if (i % 512 == 511)
            cache_breathe(volume->cache);
    }
    containers_settle(volume->cache);
    cache_announce_progress(volume->cache);
}

static void note_result(struct volume *volume, int err)
{
    struct destager *destager = &volume->destager;

    if (err && !destager->failing)
        log_event(
            LOG_LEVEL_ERROR, "backend-failed",
            "volume \"%s\" cannot destage to %s: %s; its data stays dirty, and is tried again",
            volume->record.name, volume->backend.device->path, strerror(-err));
    if (!err && destager->failing)
        log_event(LOG_LEVEL_INFO, "backend-recovered", "volume \"%s\" is destaging again",
                  volume->record.name);
    if (!destager->failing)
        destager->failing_since_ns = cache_now_ns(volume->cache);
    destager->failing = err != 0;
    destager->backoff_ns =
        err ? min_u64(max_u64(2 * destager->backoff_ns, FIRST_BACKOFF_NS), LAST_BACKOFF_NS) : 0;
    destager->rest_until_ns = cache_now_ns(volume->cache) + destager->backoff_ns;
}

static bool is_drain(enum destage_pace pace)
{
    return pace == PACE_DRAIN || pace == PACE_AWAITED;
}

static struct group_limits group_limits(struct volume *volume, enum destage_pace pace)
{
    if (!backend_is_idle(volume, cache_now_ns(volume->cache)))
        return (struct group_limits){is_drain(pace) ? 4 : 2, 128};
    if (pace == PACE_IDLE && cache_is_busy(volume->cache))
        return (struct group_limits){8, 32};
    return (struct group_limits){32, MAX_LOAD_BLOCKS};
}

/* Not while requests wait for the drain, or an SSD is out. */
static bool drain_gives_way(struct volume *volume)
{
    struct cache *cache = volume->cache;

    return cache_is_busy(cache) && !throttle_applies(volume) && !volume->destager.candidates &&
           !cache->cramped && !cache->topology.out && cache->state == ARRAY_UP;
}

/* Before a fast backend, full groups would keep a processor and the SSDs from the hits. A slow one
 * leaves room by itself and needs large requests, so there a full group follows the short one. */
static int write_giving_way(struct volume *volume, struct batch *batch, struct group_limits limits)
{
    struct cache *cache = volume->cache;
    uint64_t start_ns = cache_now_ns(cache);

    int err =
        write_back_group(volume, batch, (struct group_limits){limits.runs, SHORT_GROUP_BLOCKS});
    if (err || batch->next == batch->count)
        return err;
    if (cache_now_ns(cache) >= start_ns + SLOW_GROUP_NS)
        return write_back_group(volume, batch, limits);
    cache_unlock(cache);
    runtime_sleep(cache->runtime, SHORT_GROUP_PAUSE_NS);
    cache_lock(cache);
    return 0;
}

/* Returns the first error. */
static int write_groups(struct volume *volume, struct batch *batch, enum destage_pace pace)
{
    struct cache *cache = volume->cache;
    uint64_t start_ns = cache_now_ns(cache);
    /* Writers near the limit wait for the marks, so those come in small steps. */
    uint64_t end = batch->next + min_u64(throttle_dirty_limit(cache) / 32 + 1, TURN_BLOCKS);
    int err;

    if (is_drain(pace) && !throttle_applies(volume))
        end = batch->next + TURN_BLOCKS;
    do {
        struct group_limits limits = group_limits(volume, pace);
        err = pace == PACE_DRAIN && drain_gives_way(volume)
                  ? write_giving_way(volume, batch, limits)
                  : write_back_group(volume, batch, limits);
    } while (!err && batch->next < min_u64(batch->count, end) &&
             cache_now_ns(cache) < start_ns + TURN_NS && !cache->interrupted &&
             (pace != PACE_IDLE ||
              (backend_is_idle(volume, cache_now_ns(cache)) && !cache_is_busy(cache))));
    return err;
}

/* The oldest block of an order could not be read. An old version can only be skipped. */
static int pass_lost_head(struct volume *volume)
{
    struct cache *cache = volume->cache;

    commit_make_room(cache);
    slot_t slot = order_slot_at(volume->order, order_head(volume->order));
    uint8_t flags = slot == NO_SLOT ? 0 : index_get(cache->index, slot).flags;
    if (!(flags & ENTRY_LOST))
        return 0;
    if ((flags & ENTRY_LIVE) && !volume->destager.accepts_loss)
        return -EBADMSG;
    if (!(flags & ENTRY_LIVE) && log_limit_allows(&volume->loss_log_limit, cache_now_ns(cache)))
        log_line(
            LOG_LEVEL_WARNING,
            "volume \"%s\" has lost an overwritten block, so its backend is out of order until it "
            "has caught up; run `larder drain`",
            volume->record.name);
    block_drop(cache, slot);
    volume->destager.marked_round = commit_open_round(cache);
    return -EAGAIN;
}

static int start_batch(struct volume *volume, enum batch_scope scope)
{
    struct destager *destager = &volume->destager;
    int err = 0;

    if (volume->order) {
        while ((err = pass_lost_head(volume)) == -EAGAIN)
            continue;
        /* After a power cut, an earlier epoch must not be written again over a later one. */
        if (!err)
            err = commit_all(volume->cache);
        if (!err && volume->held && !order_has_before(volume->order, volume->hold_place))
            err = -ENOENT;
    }
    if (err)
        return err;
    destager->batch = batch_gather(volume, scope);
    if (!destager->batch)
        return -ENOMEM;
    if (destager->batch->count)
        return 0;
    destager_drop_batch(volume);
    return -ENOENT;
}

int destage_turn(struct volume *volume, enum batch_scope scope, enum destage_pace pace)
{
    struct cache *cache = volume->cache;
    struct destager *destager = &volume->destager;

    if (volume->backend.device->read_only)
        return -EROFS;
    int err = destager->batch ? 0 : start_batch(volume, scope);
    if (err)
        return err;

    struct batch *batch = destager->batch;
    uint32_t first = batch->next;
    uint64_t start_ns = cache_now_ns(cache);
    uint64_t failures = volume->backend.failures;
    int write_err = write_groups(volume, batch, pace);

    uint32_t written = 0;
    for (uint32_t i = first; i < batch->next; i++)
        written += batch->items[i].written;
    /* Once marked clean, these blocks lose their copies. */
    err = written ? backend_flush(volume, failures) : write_err;
    if (written && !err) {
        mark_written(volume, batch, first);
        uint64_t block_ns = (cache_now_ns(cache) - start_ns) / written;
        destager->block_ns =
            destager->block_ns ? (3 * destager->block_ns + block_ns) / 4 : block_ns;
    }
    if ((written || err) && cache->state != ARRAY_DOWN)
        note_result(volume, err);
    if (batch->next == batch->count)
        destager_drop_batch(volume);

    /* The codes with a meaning of their own here must not come from the backend. */
    err = err ? err : write_err;
    return err == -ENOENT || err == -EBADMSG || err == -EAGAIN ? -EIO : err;
}

int destage_help(struct volume *volume)
{
    if (volume->destager.candidates) {
        cache_await_progress(volume->cache, 10 * NS_PER_MS);
        return 0;
    }
    volume->destager.busy = true;
    int err = destage_turn(volume, BATCH_OLDEST, PACE_URGENT);
    destager_leave(volume);
    return err;
}

static bool is_urgent(const struct volume *volume, uint64_t now_ns)
{
    const struct volume_options *options = &volume->options;
    const struct cache *cache = volume->cache;
    bool writes_back = options->mode == MODE_WRITEBACK || options->mode == MODE_ORDERED;

    if (cache->limits.underprotected || cache->cramped || (!writes_back && !volume->tags.count))
        return true;
    if (volume->order && options->lag_limit_s &&
        2 * order_lag_s(volume->order, now_ns) >= options->lag_limit_s)
        return true;
    return throttle_load_percent(volume) >=
           (volume->destager.pressed ? DESTAGE_STOP_PERCENT : DESTAGE_START_PERCENT);
}

static bool is_due(struct volume *volume, uint64_t now_ns)
{
    struct destager *destager = &volume->destager;

    if (!volume_dirty_blocks(volume))
        destager->dirty_since_ns = 0;
    else if (!destager->dirty_since_ns)
        destager->dirty_since_ns = now_ns;
    if (!destager->dirty_since_ns || !volume->serving || volume->held || destager->busy ||
        destager->candidates || volume->backend.device->read_only)
        return false;

    destager->pressed = is_urgent(volume, now_ns);
    if (now_ns < destager->rest_until_ns &&
        (destager->failing || destager->stuck || !destager->pressed))
        return false;
    return destager->pressed ||
           (volume->options.destage == DESTAGE_IDLE && backend_is_idle(volume, now_ns) &&
            now_ns >= destager->dirty_since_ns + SETTLE_NS);
}

static struct volume *choose_volume(struct cache *cache)
{
    uint64_t now_ns = cache_now_ns(cache);
    struct volume *best = NULL;
    uint64_t best_rank = 0;

    LIST_EACH (link, &cache->volume_list) {
        struct volume *volume = CONTAINER_OF(link, struct volume, link);
        if (!is_due(volume, now_ns))
            continue;
        uint64_t rank = (uint64_t)volume->destager.pressed << 63 |
                        policy_volume_pressure(cache->policy, volume->record.id) >> 1;
        if (!best || rank > best_rank) {
            best = volume;
            best_rank = rank;
        }
    }
    return best;
}

bool destage_step(struct cache *cache)
{
    struct volume *volume = cache->state == ARRAY_UP ? choose_volume(cache) : NULL;
    if (!volume)
        return false;

    struct destager *destager = &volume->destager;
    uint64_t start_ns = cache_now_ns(cache);
    bool pressed = destager->pressed;
    enum batch_scope scope = start_ns >= volume->written_ns + SETTLE_NS ? BATCH_ALL : BATCH_SETTLED;

    /* This backend may be slow, or hang, so another thread sees to the other volumes. */
    if (cache->volume_count > 1 || volume->delta)
        cache_wake_job(cache, JOB_DESTAGE);
    destager->busy = true;
    int err =
        destage_turn(volume, pressed ? BATCH_OLDEST : scope, pressed ? PACE_URGENT : PACE_IDLE);
    uint64_t now_ns = cache_now_ns(cache);
    destager->stuck = err && !destager->failing;
    if (destager->stuck)
        destager->rest_until_ns = now_ns + LONGEST_REST_NS;
    else if (!err && !pressed && cache_is_busy(cache))
        destager->rest_until_ns =
            now_ns + min_u64(REST_FACTOR * (now_ns - start_ns), LONGEST_REST_NS);
    destager_leave(volume);
    return true;
}
