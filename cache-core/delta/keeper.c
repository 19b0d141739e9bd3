#include "cache-core/delta/keeper.h"

#include <errno.h>
#include <stddef.h>
#include <string.h>

#include "cache-core/delta/cleaner.h"
#include "cache-core/delta/ledger.h"
#include "common/scratch.h"

static struct delta *delta_of(struct keeper *keeper)
{
    return (struct delta *)((char *)keeper - offsetof(struct delta, keeper));
}

static enum intent choose_intent(struct keeper *keeper, bool degraded)
{
    struct delta *delta = delta_of(keeper);
    LOCK_SCOPE(&delta->mutex);

    if (delta->abandoned)
        return INTENT_UNLOGGED;
    return degraded || delta->options.delta_sync ? INTENT_COMMITTED : INTENT_LOGGED;
}

static bool demands_guard(struct keeper *keeper)
{
    struct delta *delta = delta_of(keeper);
    LOCK_SCOPE(&delta->mutex);
    return delta->options.delta_sync;
}

static bool has_stale_rows(struct keeper *keeper, uint32_t region)
{
    struct delta *delta = delta_of(keeper);
    LOCK_SCOPE(&delta->mutex);
    return delta->table.stale_in_region[region];
}

static void find_stale_columns(struct keeper *keeper, uint64_t first_row, uint32_t row_count,
                               mask_t *columns)
{
    struct delta *delta = delta_of(keeper);
    LOCK_SCOPE(&delta->mutex);

    memset(columns, 0, row_count * sizeof(*columns));
    TABLE_EACH_IN_ROWS (entry, &delta->table, first_row, mask_below(row_count))
        columns[entry->row - first_row] |= entry->stale ? mask_of(entry->column) : 0;
}

static int read_delta(struct keeper *keeper, struct cell cell, uint8_t *difference)
{
    struct delta *delta = delta_of(keeper);
    struct delta_record record;

    pthread_mutex_lock(&delta->mutex);
    uint64_t position = table_find(&delta->table, cell)->position;
    pthread_mutex_unlock(&delta->mutex);

    int err = ledger_read(delta, position, &record, difference);
    return err == -ENOENT ? -ENODATA : err;
}

/* An image voids its row's deltas, so the writes that they stand for must be durable first. And an
 * update without an image must not be undone by the replay of an older one. */
static bool needs_checkpoint(struct delta *delta, const struct band_change *change)
{
    LOCK_SCOPE(&delta->mutex);
    struct log_extent redo = page_log_extent(&delta->redo);
    uint64_t settled = page_log_extent(&delta->deltas).settled;

    if (change->intent != INTENT_COMMITTED)
        return change->intent == INTENT_LOGGED && redo.head > redo.settled;
    TABLE_EACH_IN_ROWS (entry, &delta->table, change->first_row, change->rows) {
        if (entry->stale && entry->position >= settled)
            return true;
    }
    return false;
}

static int log_images(struct delta *delta, const struct band_change *change, uint64_t voids_before,
                      uint8_t *room)
{
    int err = 0;

    MASK_EACH (row, change->rows) {
        struct image_record image = {
            change->first_row + row, change->columns[row], voids_before, {0}};
        uint64_t position;

        MASK_EACH (column, image.columns)
            image.cells[column] = change_cell(change, row, column);
        if (!err)
            err = ledger_append(delta, &delta->redo, room, image_record_encode(&image, room),
                                &position);
    }
    return err;
}

static bool has_intent(const struct update *update, enum intent intent)
{
    for (size_t i = 0; i < update->count; i++) {
        if (update->changes[i]->intent == intent)
            return true;
    }
    return false;
}

static int log_update(struct delta *delta, const struct update *update, uint8_t *room)
{
    int err = 0;

    for (size_t i = 0; !err && i < update->count; i++) {
        const struct band_change *change = update->changes[i];
        if (change->intent == INTENT_COMMITTED)
            err = log_images(delta, change, update->position, room);
        else if (change->intent == INTENT_LOGGED)
            err = ledger_mark(delta, RECORD_BEGUN, change->first_row, change->rows);
    }
    return err || !has_intent(update, INTENT_COMMITTED) ? err : ledger_commit(delta);
}

static int begin_update(struct keeper *keeper, struct update *update)
{
    struct delta *delta = delta_of(keeper);
    bool needs_log = has_intent(update, INTENT_COMMITTED) || has_intent(update, INTENT_LOGGED);
    bool checkpoint = false;

    /* Once a record is in the log, the only way back is to abandon the logs. */
    SCRATCH_SCOPE(room, has_intent(update, INTENT_COMMITTED) ? RECORD_MAX_BYTES : 0);
    if (!room.bytes)
        return -ENOMEM;

    for (size_t i = 0; i < update->count; i++)
        checkpoint |= needs_checkpoint(delta, update->changes[i]);
    int err = checkpoint ? ledger_checkpoint(delta) : 0;
    if (err)
        return ledger_is_abandoned(delta) ? -EAGAIN : err;

    err = ledger_enter(delta, update, needs_log);
    if (err || !log_update(delta, update, room.bytes))
        return err;
    ledger_leave(delta, update, true);
    return -EAGAIN;
}

/* Returns the rows that were stale. A delta whose block has not changed still serves reads. */
static mask_t settle_rows(struct delta *delta, const struct band_change *change)
{
    LOCK_SCOPE(&delta->mutex);
    mask_t were_stale = 0;

    TABLE_EACH_IN_ROWS (entry, &delta->table, change->first_row, change->rows) {
        uint32_t row = (uint32_t)(entry->row - change->first_row);
        were_stale |= entry->stale ? mask_of(row) : 0;
        if (change->columns[row] & mask_of(entry->column))
            table_remove(&delta->table, entry);
        else
            table_settle(&delta->table, entry);
    }
    return were_stale;
}

static void forget_rows(struct keeper *keeper, const struct band_change *change)
{
    settle_rows(delta_of(keeper), change);
}

static void end_update(struct keeper *keeper, struct update *update, int result)
{
    struct delta *delta = delta_of(keeper);

    for (size_t i = 0; i < update->count; i++) {
        const struct band_change *change = update->changes[i];
        mask_t done = settle_rows(delta, change);

        if (change->intent == INTENT_LOGGED)
            done = result ? 0 : change->rows;
        /* Without the mark, a crash only finds these rows in doubt. */
        if (done)
            ledger_mark(delta, RECORD_DONE, change->first_row, done);
    }
    ledger_leave(delta, update, result || has_intent(update, INTENT_COMMITTED));
}

static int commit_logs(struct keeper *keeper)
{
    struct delta *delta = delta_of(keeper);
    int err = ledger_checkpoint(delta);
    if (!err)
        err = ledger_trim(delta, &delta->deltas, 0);
    return err ? err : ledger_commit(delta);
}

static int clean_all(struct keeper *keeper)
{
    struct delta *delta = delta_of(keeper);
    int err = cleaner_clean_all(delta);

    /* Logs that waited for an absent member begin again before its replacement is online. */
    if (!err && ledger_is_abandoned(delta))
        delta_step(delta, false);
    return err;
}

const struct keeper delta_keeper = {
    .intent = choose_intent,
    .demands_guard = demands_guard,
    .has_stale_rows = has_stale_rows,
    .stale_columns = find_stale_columns,
    .forget = forget_rows,
    .read_delta = read_delta,
    .begin = begin_update,
    .end = end_update,
    .commit = commit_logs,
    .clean = clean_all,
};
