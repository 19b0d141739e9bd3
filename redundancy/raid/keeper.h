/* What a RAID offers to the layer that defers its parity, and what it asks of that layer.
 *
 * The keeper holds, for each block that was written without parity, the XOR of its contents and the
 * version that parity reflects. It may also log updates, so that they can be finished after a
 * crash. The RAID calls it for every update of parity, with the rows concerned locked.
 */
#pragma once

#include "redundancy/raid/layout.h"
#include "redundancy/raid/raid.h"
#include "redundancy/raid/range-lock.h"

/* What it takes to trust a region's parity after a crash. The members hold one for each region, and
 * it is raised durably before a write that needs it. */
enum intent {
    INTENT_NONE,      /* nothing; whatever a keeper recorded about the region is void */
    INTENT_COMMITTED, /* the keeper's log: each write was durable there before it began */
    INTENT_LOGGED,    /* the keeper's log, with all its uncommitted changes */
    INTENT_UNLOGGED,  /* a resync; whatever a keeper recorded is void */
};

/* Names a keeper's log, and the time during which the log has lost nothing. */
struct keeper_mark {
    uint64_t token; /* 0: none */
    uint64_t epoch;
};

/* New contents for cells of one band, which leave the parity of `rows` current. */
struct band_change {
    uint64_t first_row;
    uint32_t row_count;
    mask_t rows;
    mask_t columns[BAND_MAX_ROWS]; /* of each row, those that change */
    enum intent intent;
    uint8_t *cells;
};

static inline uint8_t *change_cell(const struct band_change *change, uint32_t row, uint32_t column)
{
    return change->cells + (column * change->row_count + row) * BLOCK_BYTES;
}

enum {
    UPDATE_MAX_BANDS = 16
};

struct update {
    struct band_change *changes[UPDATE_MAX_BANDS];
    size_t count;
    /* The keeper's own, from begin() to end(). */
    struct update *next;
    uint64_t number;
    uint64_t position;
};

struct keeper {
    /* These five do no I/O, and do not call the RAID. */
    enum intent (*intent)(struct keeper *keeper, bool degraded);
    /* Whether writes are to be guarded although no member is out. */
    bool (*demands_guard)(struct keeper *keeper);
    bool (*has_stale_rows)(struct keeper *keeper, uint32_t region);
    void (*stale_columns)(struct keeper *keeper, uint64_t first_row, uint32_t row_count,
                          mask_t *columns);
    /* Takes the place of begin() and end() for a change that gets INTENT_NONE. */
    void (*forget)(struct keeper *keeper, const struct band_change *change);

    /* -ENODATA if the delta is lost. */
    int (*read_delta)(struct keeper *keeper, struct cell cell, uint8_t *delta);
    /* Comes before the members are written. After -EAGAIN, intent() has another answer. */
    int (*begin)(struct keeper *keeper, struct update *update);
    /* Forgets the rows' deltas. If `result` is an error, the writes land before the next flush
     * succeeds. */
    void (*end)(struct keeper *keeper, struct update *update, int result);
    /* Makes the log durable, with nothing left to redo of the updates that have ended. */
    int (*commit)(struct keeper *keeper);
    /* Brings all parity up to date. */
    int (*clean)(struct keeper *keeper);
};

const struct raid_layout *raid_layout(const struct raid *raid);
bool raid_is_degraded(struct raid *raid);
/* True while an absent member may return, and has the only copy of blocks in a region that is not
 * `accounted` for (NULL, once the keeper is attached). Any write would shut that member out. Its
 * header may also be the newest, and rely on records that the others' headers call void. */
bool raid_awaits_member(struct raid *raid, const bool accounted[MAX_REGIONS]);
bool raid_is_interrupted(struct raid *raid);

/* Taking charge. Between claim and attach, the keeper finishes what a crash cut short. */

/* Holds resync back, and tells for which regions the log with this mark accounts. */
void raid_claim(struct raid *raid, struct keeper_mark mark, bool accounted[MAX_REGIONS]);

/* Go straight to the member. They give -ENODEV and do nothing, respectively, if it is out. */
int raid_read_cell(struct raid *raid, struct cell cell, void *block);
int raid_write_cell(struct raid *raid, struct cell cell, const void *block);

/* Takes the place of a write to a member that is out, which then cannot return as it is. */
int raid_skip_write(struct raid *raid);

/* Computes a row's parity from its data. Blocks of members that are out are lost. */
int raid_resync_row(struct raid *raid, uint64_t row);

/* Every region that has an intent and is not `accounted` will be resynced. */
void raid_attach(struct raid *raid, struct keeper *keeper, struct keeper_mark mark,
                 const bool accounted[MAX_REGIONS]);
/* For a keeper that has no deltas and starts a new log. */
void raid_change_mark(struct raid *raid, struct keeper_mark mark);
/* Waits for the RAID's calls to the keeper to end, unless it is told that none is running. */
void raid_detach(struct raid *raid, bool wait);

/* Writing without parity */

struct deferral {
    struct cell cell;
    enum intent intent;
    struct range_hold hold;
};

/* Locks the block's row and raises its intent. -EAGAIN: parity cannot be deferred just now. */
int raid_begin_deferral(struct raid *raid, uint64_t block, struct deferral *deferral);
/* After an error, the write lands before the next flush succeeds. */
int raid_write_without_parity(struct raid *raid, const struct deferral *deferral, const void *data);
void raid_end_deferral(struct raid *raid, struct deferral *deferral);

struct band_rows {
    uint64_t first_row; /* of the band */
    mask_t rows;
};

/* Updates the parity of those rows that are stale, in up to UPDATE_MAX_BANDS different bands at
 * once. */
int raid_update_parity(struct raid *raid, const struct band_rows *bands, size_t count);

/* Keeps updates and deferred writes away from the rows that it holds. */
struct range_lock *raid_row_lock(struct raid *raid);

/* Flushes, without taking the report of an earlier failure away from the RAID's client. */
int raid_flush_members(struct raid *raid);
/* Flushes, and lowers every intent as far as it can, unless a member is awaited. */
int raid_lower_intents(struct raid *raid);
/* Resyncs every region that needs it. Fails rather than give up the blocks of an absent member. */
int raid_resync(struct raid *raid);
