/* An open delta layer, shared by the files of this folder.
 *
 * It keeps two logs on the shelf. The delta log has the deltas, and marks that say which rows are
 * being updated. The redo log has the new contents of guarded updates (those made with
 * delta-sync=true or on a degraded RAID) until the members have been flushed.
 *
 * When the shelf fails, the logs are abandoned: nothing more is deferred or logged, the cleaner
 * brings all parity up to date, and new logs begin under a new token once the shelf works.
 *
 * A cell's entry and its records change only with its row locked. The mutex guards the fields below
 * it; it comes after the RAID's mutex and before a log's. The cleaner's turn comes before the rows,
 * and the checkpoint's after them.
 */
#pragma once

#include "cache-core/delta/delta.h"
#include "cache-core/delta/log.h"
#include "cache-core/delta/record.h"
#include "cache-core/delta/table.h"
#include "common/log.h"

/* Rows to be cleaned, in ascending order. */
struct worklist {
    uint64_t *rows;
    size_t count;
    size_t done;
};

struct delta {
    struct device device;
    struct keeper keeper;
    struct runtime *runtime;
    struct raid *raid;
    const struct raid_layout *layout;
    struct shelf *shelf;
    uint64_t shelf_epoch;
    struct page_log deltas;
    struct page_log redo;
    struct range_lock checkpoint_turn;

    struct range_lock cleaner_turn; /* guards this group */
    struct worklist sweep;          /* of all stale rows */
    struct worklist eviction;       /* of those that keep the tail from being dropped */
    uint64_t reclaim_end;           /* the tail is to move up to here; 0: it is not */
    uint64_t retry_ns;
    struct log_limit error_limit;

    pthread_mutex_t mutex;
    pthread_cond_t update_ended;
    struct delta_table table;
    struct volume_options options;
    bool abandoned;
    struct update *updates; /* between their first record and their last, newest first */
    uint64_t updates_begun;
    uint64_t flush_debts;      /* updates that ended, and whose records must last until a flush */
    uint64_t flush_debts_paid; /* of those, the ones that have had it */
    uint64_t checkpoint_ns;
    uint64_t deferred_writes;
};
