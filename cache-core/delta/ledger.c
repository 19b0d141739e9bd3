#include "cache-core/delta/ledger.h"

#include <errno.h>
#include <string.h>

#include "common/scratch.h"

int ledger_enter(struct delta *delta, struct update *update, bool needs_log)
{
    LOCK_SCOPE(&delta->mutex);
    if (needs_log && delta->abandoned)
        return -EAGAIN;

    update->number = ++delta->updates_begun;
    update->position = page_log_extent(&delta->deltas).head;
    update->next = delta->updates;
    delta->updates = update;
    return 0;
}

static const struct update *oldest_update(const struct delta *delta)
{
    const struct update *update = delta->updates;
    while (update && update->next)
        update = update->next;
    return update;
}

void ledger_leave(struct delta *delta, struct update *update, bool owes_flush)
{
    LOCK_SCOPE(&delta->mutex);
    struct update **link = &delta->updates;
    while (*link != update)
        link = &(*link)->next;
    *link = update->next;
    delta->flush_debts += owes_flush;
    if (!update->next)
        runtime_wake(delta->runtime, &delta->update_ended);

    /* Unguarded records count only if there was no power cut, and then what landed has stayed. */
    if (delta->flush_debts == delta->flush_debts_paid) {
        const struct update *oldest = oldest_update(delta);
        page_log_settle(&delta->deltas,
                        oldest ? oldest->position : page_log_extent(&delta->deltas).head);
    }
}

int ledger_abandon(struct delta *delta, int err)
{
    if (!err)
        return 0;

    LOCK_SCOPE(&delta->mutex);
    if (!delta->abandoned)
        log_event(LOG_LEVEL_WARNING, "deltas-suspended",
                  "the SSDs cannot keep the RAID's deltas (%s); parity is being brought up to "
                  "date, and is not deferred until they can",
                  strerror(err == -ENODATA ? EIO : -err));
    delta->abandoned = true;
    return err;
}

bool ledger_is_abandoned(struct delta *delta)
{
    LOCK_SCOPE(&delta->mutex);
    return delta->abandoned;
}

int ledger_append(struct delta *delta, struct page_log *log, const void *record, size_t size_bytes,
                  uint64_t *position)
{
    if (ledger_is_abandoned(delta))
        return -EIO;
    return ledger_abandon(delta, page_log_append(log, record, size_bytes, position));
}

int ledger_mark(struct delta *delta, enum record_type type, uint64_t first_row, mask_t rows)
{
    uint8_t bytes[MARK_RECORD_BYTES];
    uint64_t position;

    mark_record_encode(&(struct mark_record){type, first_row, rows}, bytes);
    return ledger_append(delta, &delta->deltas, bytes, sizeof(bytes), &position);
}

int ledger_trim(struct delta *delta, struct page_log *log, uint64_t position)
{
    if (ledger_is_abandoned(delta))
        return -EIO;
    return ledger_abandon(delta, page_log_trim(log, position));
}

int ledger_commit(struct delta *delta)
{
    if (ledger_is_abandoned(delta))
        return -EIO;
    return ledger_abandon(delta, delta->shelf->commit(delta->shelf));
}

int ledger_read(struct delta *delta, uint64_t position, struct delta_record *record,
                uint8_t *difference)
{
    SCRATCH_SCOPE(bytes, DELTA_RECORD_MAX_BYTES);
    size_t size_bytes;
    if (!bytes.bytes)
        return -ENOMEM;

    int err =
        page_log_read(&delta->deltas, position, bytes.bytes, DELTA_RECORD_MAX_BYTES, &size_bytes);
    if (!err)
        err = delta_record_decode(bytes.bytes, size_bytes, record, difference);
    /* A restart would find the log broken, and trust none of it. */
    return err == -ENODATA ? ledger_abandon(delta, err) : err;
}

struct checkpoint {
    uint64_t deltas_head;
    uint64_t redo_head;
    uint64_t debts;
    bool needs_flush;
};

static struct checkpoint wait_for_updates(struct delta *delta)
{
    LOCK_SCOPE(&delta->mutex);
    struct checkpoint point = {.deltas_head = page_log_extent(&delta->deltas).head,
                               .redo_head = page_log_extent(&delta->redo).head};
    uint64_t newest = delta->updates_begun;

    while (delta->updates && oldest_update(delta)->number <= newest)
        runtime_wait(delta->runtime, &delta->update_ended, &delta->mutex, WAIT_FOREVER);
    point.debts = delta->flush_debts;
    point.needs_flush = delta->flush_debts != delta->flush_debts_paid;
    delta->checkpoint_ns = runtime_now_ns(delta->runtime);
    return point;
}

int ledger_checkpoint(struct delta *delta)
{
    TURN_SCOPE(turn, &delta->checkpoint_turn);
    struct checkpoint point = wait_for_updates(delta);
    int err = point.needs_flush ? raid_flush_members(delta->raid) : 0;
    if (err)
        return err;

    /* Images go first: one that outlived a later delta's replay would undo that write. */
    page_log_settle(&delta->redo, point.redo_head);
    err = ledger_trim(delta, &delta->redo, point.redo_head);
    if (err)
        return err;
    page_log_settle(&delta->deltas, point.deltas_head);

    LOCK_SCOPE(&delta->mutex);
    delta->flush_debts_paid = point.debts;
    return 0;
}

static bool forget_all(struct delta *delta)
{
    LOCK_SCOPE(&delta->mutex);
    if (delta->table.stale_count)
        return false;
    table_clear(&delta->table);
    return true;
}

static int reset_logs(struct delta *delta, uint64_t token)
{
    /* With the delta log gone first, what is left of the other counts for nothing. */
    int err = page_log_reset(&delta->deltas, token);
    if (!err)
        err = page_log_reset(&delta->redo, token);
    return err ? err : delta->shelf->commit(delta->shelf);
}

int ledger_restart(struct delta *delta)
{
    /* So that a crash from here on finds few regions that needed the old logs. */
    int err = raid_lower_intents(delta->raid);
    if (err)
        return err;

    TURN_SCOPE(turn, &delta->checkpoint_turn);
    wait_for_updates(delta);
    if (!forget_all(delta))
        return 0;

    uint64_t token;
    runtime_random(delta->runtime, &token, sizeof(token));
    token |= 1;
    err = reset_logs(delta, token);
    if (err)
        return err;

    raid_change_mark(delta->raid, (struct keeper_mark){token, delta->shelf_epoch});
    LOCK_SCOPE(&delta->mutex);
    delta->abandoned = false;
    return 0;
}
