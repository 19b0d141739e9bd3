#include "cache-core/delta/cleaner.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "cache-core/delta/ledger.h"
#include "common/scratch.h"

enum {
    MIN_BUDGET_PAGES = 16,
    /* These two bound memory, start-up, and the cleaning that the loss of a member calls for. */
    MAX_BUDGET_PAGES = 65536,
    MAX_DELTAS = 1 << 19,
    MAX_REDO_PAGES = 1024,
    SMALL_LOG_PAGES = 256, /* not worth compacting */
    /* The log grows to so many times its live records, which bounds what is copied forward. */
    LOG_PAGES_PER_LIVE_PAGE = 5,
    MAX_RECLAIM_PAGES = 2048,
};

#define CHECKPOINT_INTERVAL_NS NS_PER_S
#define RETRY_NS NS_PER_S

/* How the logs stand against their limits. */
struct pressure {
    uint64_t budget_pages;
    bool no_shelf;
    bool starved; /* there is room to guard updates, but not to keep deltas */
    bool abandoned;
    bool has_stale_rows;
    bool redo_long;
    bool checkpoint_due;
    bool log_long;   /* the tail should move */
    bool many_stale; /* and the deltas there should be cleaned rather than copied */
    bool full;       /* writers must wait for that */
};

static struct pressure measure(struct delta *delta)
{
    uint64_t offered = delta->shelf->budget_pages(delta->shelf);
    uint64_t budget = max_u64(min_u64(offered, MAX_BUDGET_PAGES), MIN_BUDGET_PAGES);
    LOCK_SCOPE(&delta->mutex);
    const struct delta_table *table = &delta->table;
    uint64_t pages = page_log_extent(&delta->deltas).pages;
    uint64_t ample_pages =
        max_u64(SMALL_LOG_PAGES, table->bytes / PAGE_PAYLOAD_BYTES * LOG_PAGES_PER_LIVE_PAGE);
    bool many_deltas = table->count > MAX_DELTAS / 4 * 3;
    bool full = pages > budget * 7 / 8 || table->count > MAX_DELTAS - MAX_DELTAS / 16;

    return (struct pressure){
        .budget_pages = budget,
        .no_shelf = !offered,
        .starved = (offered < MIN_BUDGET_PAGES),
        .abandoned = delta->abandoned,
        .has_stale_rows = table->stale_count,
        .redo_long = page_log_extent(&delta->redo).pages > min_u64(budget / 8, MAX_REDO_PAGES),
        .checkpoint_due =
            delta->flush_debts != delta->flush_debts_paid &&
            runtime_now_ns(delta->runtime) - delta->checkpoint_ns >= CHECKPOINT_INTERVAL_NS,
        .log_long = pages > min_u64(budget * 3 / 4, ample_pages) || many_deltas,
        .many_stale = table->stale_bytes / PAGE_PAYLOAD_BYTES > budget / 4 || many_deltas || full,
        .full = full,
    };
}

/* Abandons the logs if no SSD is left. */
static struct pressure assess(struct delta *delta)
{
    struct pressure pressure = measure(delta);
    if (pressure.no_shelf)
        pressure.abandoned = ledger_abandon(delta, -ENODEV);
    return pressure;
}

/* Worklists */

static void worklist_clear(struct worklist *list)
{
    free(list->rows);
    *list = (struct worklist){0};
}

static bool has_work(const struct worklist *list)
{
    return list->done < list->count;
}

static int compare_rows(const void *a, const void *b)
{
    return (*(const uint64_t *)a > *(const uint64_t *)b) -
           (*(const uint64_t *)a < *(const uint64_t *)b);
}

static int gather_rows(struct delta *delta, struct worklist *list, uint64_t end, bool only_stale)
{
    LOCK_SCOPE(&delta->mutex);
    list->rows = calloc(delta->table.count + 1, sizeof(*list->rows));
    if (!list->rows)
        return -ENOMEM;

    TABLE_EACH (entry, &delta->table) {
        if (entry->position < end && (entry->stale || !only_stale))
            list->rows[list->count++] = entry->row;
    }
    return 0;
}

/* Lists the rows that have a delta before position `end`. */
static int worklist_fill(struct delta *delta, struct worklist *list, uint64_t end, bool only_stale)
{
    worklist_clear(list);
    int err = gather_rows(delta, list, end, only_stale);
    if (!err)
        qsort(list->rows, list->count, sizeof(*list->rows), compare_rows);
    return err;
}

/* Takes neighbouring bands, whose parity lies on different members, so that they work at once. A
 * guarded batch has to fit in the redo log. */
static int clean_batch(struct delta *delta, struct worklist *list, uint64_t budget_pages)
{
    bool guarded =
        delta->keeper.intent(&delta->keeper, raid_is_degraded(delta->raid)) == INTENT_COMMITTED;
    size_t most_rows = guarded ? max_u64(budget_pages / 8 / delta->layout->parities, 1) : SIZE_MAX;
    struct band_rows bands[UPDATE_MAX_BANDS];
    size_t count = 0;

    for (; has_work(list) && most_rows; list->done++, most_rows--) {
        uint64_t row = list->rows[list->done];
        uint64_t first_row = round_down(row, layout_band_rows(delta->layout));

        if (!count || bands[count - 1].first_row != first_row) {
            if (count == UPDATE_MAX_BANDS)
                break;
            bands[count++] = (struct band_rows){first_row, 0};
        }
        bands[count - 1].rows |= mask_of((uint32_t)(row - first_row));
    }
    if (!has_work(list))
        worklist_clear(list);
    return raid_update_parity(delta->raid, bands, count);
}

/* Moving the tail */

static bool find_before(struct delta *delta, uint64_t row, uint64_t end, struct delta_entry *found)
{
    LOCK_SCOPE(&delta->mutex);
    TABLE_EACH_IN_ROWS (entry, &delta->table, row, 1) {
        if (entry->position >= end)
            continue;
        if (entry->stale) {
            *found = *entry;
            return true;
        }
        table_remove(&delta->table, entry);
    }
    return false;
}

static int copy_forward(struct delta *delta, const struct delta_entry *entry)
{
    SCRATCH_SCOPE(record, DELTA_RECORD_MAX_BYTES);
    size_t size_bytes;
    uint64_t position;
    if (!record.bytes)
        return -ENOMEM;

    int err = page_log_read(&delta->deltas, entry->position, record.bytes, DELTA_RECORD_MAX_BYTES,
                            &size_bytes);
    if (err)
        return err == -ENOMEM ? err : ledger_abandon(delta, err);
    delta_record_set_previous(record.bytes, entry->position);
    err = ledger_append(delta, &delta->deltas, record.bytes, size_bytes, &position);
    if (err)
        return err;

    LOCK_SCOPE(&delta->mutex);
    table_find(&delta->table, (struct cell){entry->row, entry->column})->position = position;
    return 0;
}

static int evacuate_row(struct delta *delta, uint64_t row, uint64_t end)
{
    RANGE_SCOPE(hold, raid_row_lock(delta->raid), row, row + 1);
    struct delta_entry entry;
    int err = 0;

    while (!err && find_before(delta, row, end, &entry))
        err = copy_forward(delta, &entry);
    return err;
}

static int drop_tail(struct delta *delta, uint64_t end)
{
    struct worklist list = {0};

    /* A write in flight may have its record there, and no entry yet. */
    int err = ledger_checkpoint(delta);
    if (!err)
        err = worklist_fill(delta, &list, end, false);
    for (; !err && has_work(&list); list.done++)
        err = evacuate_row(delta, list.rows[list.done], end);
    worklist_clear(&list);

    /* Replaying a delta takes the one that it replaced. */
    if (!err)
        err = ledger_checkpoint(delta);
    return err ? err : ledger_trim(delta, &delta->deltas, end);
}

static int reclaim(struct delta *delta, const struct pressure *pressure)
{
    if (!delta->reclaim_end) {
        struct log_extent log = page_log_extent(&delta->deltas);
        uint64_t pages = min_u64(divide_up(log.pages - 1, 8), MAX_RECLAIM_PAGES);

        delta->reclaim_end = log.tail + pages * PAGE_PAYLOAD_BYTES;
        if (pressure->many_stale)
            return worklist_fill(delta, &delta->eviction, delta->reclaim_end, true);
    }
    if (has_work(&delta->eviction))
        return clean_batch(delta, &delta->eviction, pressure->budget_pages);

    uint64_t end = delta->reclaim_end;
    delta->reclaim_end = 0;
    return drop_tail(delta, end);
}

/* The job */

static int sweep(struct delta *delta, const struct pressure *pressure)
{
    int err = has_work(&delta->sweep) ? 0 : worklist_fill(delta, &delta->sweep, UINT64_MAX, true);
    return err ? err : clean_batch(delta, &delta->sweep, pressure->budget_pages);
}

static bool cleans_when_idle(struct delta *delta)
{
    LOCK_SCOPE(&delta->mutex);
    return delta->options.destage == DESTAGE_IDLE;
}

int cleaner_resume_logging(struct delta *delta)
{
    struct pressure pressure = measure(delta);
    if (!pressure.abandoned || pressure.no_shelf || raid_awaits_member(delta->raid, NULL))
        return 0;

    delta->reclaim_end = 0;
    worklist_clear(&delta->eviction);
    return ledger_restart(delta);
}

static bool work(struct delta *delta, bool idle, int *err)
{
    struct pressure now = assess(delta);
    bool urgent =
        now.has_stale_rows && (now.abandoned || now.starved || raid_is_degraded(delta->raid) ||
                               delta->shelf->endangered(delta->shelf));
    bool reclaims = now.full || (!urgent && (now.log_long || delta->reclaim_end));

    if (!now.abandoned && (now.redo_long || now.checkpoint_due))
        *err = ledger_checkpoint(delta);
    else if (!now.abandoned && reclaims)
        *err = reclaim(delta, &now);
    else if (urgent || (now.has_stale_rows && idle && cleans_when_idle(delta)))
        *err = sweep(delta, &now);
    else if (now.abandoned && !now.no_shelf)
        *err = cleaner_resume_logging(delta);
    else
        return false;
    return true;
}

/* Needs the cleaner's turn. */
static bool step(struct delta *delta, bool idle)
{
    bool was_logging = !ledger_is_abandoned(delta);
    int err = 0;

    if (delta->device.read_only || runtime_now_ns(delta->runtime) < delta->retry_ns ||
        raid_awaits_member(delta->raid, NULL) || !work(delta, idle, &err))
        return false;
    /* Stale rows that have just lost their logs are unprotected, so this is no time to rest. */
    if (!err || (was_logging && ledger_is_abandoned(delta)))
        return true;

    uint64_t now_ns = runtime_now_ns(delta->runtime);
    delta->retry_ns = now_ns + RETRY_NS;
    if (log_limit_allows(&delta->error_limit, now_ns))
        log_line(LOG_LEVEL_WARNING, "the parity cleaner failed, and will try again: %s",
                 strerror(-err));
    return false;
}

bool delta_step(struct delta *delta, bool idle)
{
    TURN_SCOPE(turn, &delta->cleaner_turn);
    return step(delta, idle);
}

static bool lacks_room(const struct pressure *pressure)
{
    return !pressure->abandoned && (pressure->full || pressure->redo_long);
}

bool cleaner_make_room(struct delta *delta)
{
    struct pressure pressure = assess(delta);

    while (lacks_room(&pressure)) {
        TURN_SCOPE(turn, &delta->cleaner_turn);
        pressure = assess(delta);
        if (lacks_room(&pressure) && !step(delta, false))
            return false;
        pressure = assess(delta);
    }
    return !pressure.abandoned && !pressure.starved;
}

static int clean_next_batch(struct delta *delta, struct worklist *list)
{
    TURN_SCOPE(turn, &delta->cleaner_turn);
    struct pressure pressure = assess(delta);
    if (raid_is_interrupted(delta->raid))
        return -ESHUTDOWN;

    int err = pressure.redo_long && !pressure.abandoned ? ledger_checkpoint(delta) : 0;
    if (err && !ledger_is_abandoned(delta))
        return err;
    return clean_batch(delta, list, pressure.budget_pages);
}

int cleaner_clean_all(struct delta *delta)
{
    struct worklist list = {0};
    if (!measure(delta).has_stale_rows)
        return 0;

    int err = delta->device.read_only ? -EPERM : worklist_fill(delta, &list, UINT64_MAX, true);
    while (!err && has_work(&list))
        err = clean_next_batch(delta, &list);
    worklist_clear(&list);
    return err;
}

void cleaner_free(struct delta *delta)
{
    worklist_clear(&delta->sweep);
    worklist_clear(&delta->eviction);
}
