#include "cache-core/volume/drain.h"

#include <errno.h>

#include "cache-core/flash/block.h"
#include "cache-core/flash/container.h"
#include "cache-core/journal/commit.h"
#include "cache-core/journal/record.h"
#include "cache-core/volume/destage.h"
#include "cache-core/volume/order.h"

/* So many in a row mean a dead backend, not a few bad sectors. */
#define MAX_FAILED_TURNS 4U

static int drain_order(struct volume *volume, uint32_t place, enum destage_pace pace,
                       const struct cancel *cancel)
{
    int err = 0;
    while (!err && order_has_before(volume->order, place)) {
        err = cache_check_cancel(volume->cache, cancel);
        if (!err)
            err = destage_turn(volume, BATCH_ALL, pace);
        if (err == -ENOENT)
            err = order_has_before(volume->order, place) ? -EBUSY : 0;
    }
    return err;
}

static int drain_owed(struct volume *volume, const struct cancel *cancel)
{
    uint32_t failed_turns = 0;
    int first_err = 0;

    /* What an earlier batch wrote may be older than what is owed. */
    destager_drop_batch(volume);
    while (volume->dirty_blocks[!volume->phase]) {
        int err = cache_check_cancel(volume->cache, cancel);
        if (err)
            return err;
        err = destage_turn(volume, BATCH_OWED, PACE_DRAIN);
        first_err = first_err ? first_err : err;
        failed_turns = volume->destager.failing ? failed_turns + 1 : 0;
        if (first_err && (!volume->destager.batch || failed_turns == MAX_FAILED_TURNS ||
                          err == -ETIMEDOUT || volume->cache->state == ARRAY_DOWN))
            return first_err;
    }
    return 0;
}

/* Blocks that become dirty from here on get the other phase, so busy clients cannot prolong it. */
static int drain_phases(struct volume *volume, const struct cancel *cancel)
{
    int err = drain_owed(volume, cancel);
    /* A bad sector that an earlier drain has left must not hold back the newer blocks. */
    if (err && err != -EIO && err != -ENOSPC)
        return err;
    volume->phase = !volume->phase;
    int newer_err = drain_owed(volume, cancel);
    return err ? err : newer_err;
}

int drain_dirty(struct volume *volume, bool accept_loss, const struct cancel *cancel)
{
    int err = destager_take(volume, cancel);
    if (err)
        return err;

    volume->destager.accepts_loss = accept_loss;
    if (volume->order) {
        order_close_epoch(volume->order);
        err = drain_order(volume, order_tail(volume->order), PACE_DRAIN, cancel);
    } else {
        err = drain_phases(volume, cancel);
    }
    volume->destager.accepts_loss = false;
    destager_leave(volume);
    return err;
}

int drain_held(struct volume *volume, const struct cancel *cancel)
{
    int err = destager_take(volume, cancel);
    if (err)
        return err;
    err = drain_order(volume, volume->hold_place, PACE_DRAIN, cancel);
    destager_leave(volume);
    return err;
}

int drain_closed_epochs(struct volume *volume)
{
    /* The caller's claim keeps the order from being switched off. */
    uint32_t place = order_open_place(volume->order);
    int err = 0;

    if (order_has_before(volume->order, place)) {
        err = destager_take(volume, NULL);
        if (err)
            return err;
        err = drain_order(volume, place, PACE_AWAITED, NULL);
        destager_leave(volume);
    }
    /* After a power cut, an earlier epoch must not be written again over the change. */
    if (!err)
        err = commit_until(volume->cache, volume->destager.marked_round);
    return err == -EBADMSG || err == -EBUSY ? -EIO : err;
}

/* The blocks that are dirty already become the first epoch. */
static int enqueue_dirty(struct volume *volume)
{
    struct cache *cache = volume->cache;

    for (container_id_t id = 0; id < containers_end(cache); id++) {
        const struct container *container = container_at(cache, id);
        for (uint32_t i = 0; container->dirty && i < container_slots(cache, container); i++) {
            commit_make_room(cache);
            if (!container->dirty || i >= container_slots(cache, container))
                break;
            struct entry entry = index_get(cache->index, container_slot(cache, container, i));
            if (!(entry.flags & ENTRY_DIRTY) || !volume_is_data_key(volume, entry.key))
                continue;
            if (order_push(volume->order, entry.slot, cache_now_ns(cache)))
                return -ENOMEM;
            record_entry(cache, &entry, NULL);
        }
    }
    return 0;
}

static void end_order(struct volume *volume)
{
    struct cache *cache = volume->cache;
    struct order *order = volume->order;

    for (uint32_t place = order_head(order); place != order_tail(order); place++) {
        commit_make_room(cache);
        slot_t slot = order_slot_at(order, place);
        if (slot != NO_SLOT && !(index_get(cache->index, slot).flags & ENTRY_LIVE))
            block_drop(cache, slot);
    }
    volume->order = NULL;
    order_free(order);
}

static int begin_order(struct volume *volume)
{
    volume->order = order_create(volume->cache);
    if (!volume->order)
        return -ENOMEM;

    volume->cache->scans++;
    int err = enqueue_dirty(volume);
    volume->cache->scans--;
    if (err)
        end_order(volume);
    else
        order_close_epoch(volume->order);
    return err;
}

int drain_update_order(struct volume *volume)
{
    bool wanted = volume->options.mode == MODE_ORDERED || volume->held;
    int err = 0;

    if (wanted == (volume->order != NULL))
        return 0;
    destager_drop_batch(volume);
    if (wanted)
        err = begin_order(volume);
    else
        end_order(volume);

    commit_make_room(volume->cache);
    volume->record.ordered = volume->order != NULL;
    record_volume(volume->cache, &volume->record);
    return err;
}
