/* The order in which every change reaches the members: intent, log, data. */
#include <errno.h>

#include "redundancy/raid/band.h"
#include "redundancy/raid/journal.h"
#include "redundancy/raid/lost.h"
#include "redundancy/raid/members.h"
#include "redundancy/raid/regions.h"
#include "redundancy/raid/write.h"

static int commit_through_journal(struct band *bands, size_t count,
                                  const struct band_change *change)
{
    int err = journal_begin(bands->raid, change);
    if (err)
        return err;
    err = bands_write(bands, count);
    journal_end(bands->raid);
    return err;
}

static int commit_through_keeper(struct band *bands, size_t count, struct update *update)
{
    struct keeper *keeper = bands->keeper;
    int err = journal_empty(bands->raid);
    if (!err && keeper)
        err = keeper->begin(keeper, update);
    if (err)
        return err;

    err = bands_write(bands, count);
    if (keeper)
        keeper->end(keeper, update, err);
    return err;
}

static int try_commit(struct band *bands, size_t count, struct update *update)
{
    int err = regions_enter(bands->raid, update);
    if (err)
        return err;

    if (update->changes[0]->intent == INTENT_NONE) {
        /* The keeper has no stale rows here, but may still know these blocks' old contents. */
        if (bands->keeper)
            bands->keeper->forget(bands->keeper, update->changes[0]);
        err = commit_through_journal(bands, count, update->changes[0]);
    } else {
        err = commit_through_keeper(bands, count, update);
    }
    regions_leave(bands->raid, update);
    return err;
}

int bands_commit(struct band *bands, size_t count)
{
    struct raid *raid = bands->raid;
    struct update update = {0};

    for (struct band *band = bands; band < bands + count; band++) {
        if (band->change.rows)
            update.changes[update.count++] = &band->change;
        lost_announce(band);
    }
    if (!update.count)
        return 0;

    int err = members_catch_up(raid, 0, raid->layout.rows);
    if (err)
        return err;
    do {
        err = try_commit(bands, count, &update);
    } while (err == -EAGAIN);
    return err;
}

static bool allows_deferral(struct raid *raid, uint64_t row)
{
    LOCK_SCOPE(&raid->mutex);
    const struct region *region = &raid->regions[layout_region(&raid->layout, row)];

    /* Until the client knows that writes were dropped, it may be wrong about a block's contents. */
    return !members_short(raid) && !region->unsynced && !region->damaged &&
           raid->flush_losses_heeded == raid->flush_losses;
}

/* A deferred write holds its region's intent as an update of one row does. */
static struct update as_update(const struct deferral *deferral, struct band_change *change)
{
    *change = (struct band_change){.first_row = deferral->cell.row, .row_count = 1};
    return (struct update){.changes = {change}, .count = 1};
}

static int enter_deferral(struct raid *raid, struct deferral *deferral)
{
    struct band_change change;
    struct update update = as_update(deferral, &change);

    if (!allows_deferral(raid, deferral->cell.row))
        return -EAGAIN;
    int err = members_catch_up(raid, 0, raid->layout.rows);
    if (!err)
        err = journal_empty(raid);
    if (!err)
        err = regions_enter(raid, &update);
    if (err)
        return err;

    deferral->intent = change.intent;
    if (change.intent == INTENT_COMMITTED || change.intent == INTENT_LOGGED)
        return 0;
    regions_leave(raid, &update);
    return -EAGAIN;
}

int raid_begin_deferral(struct raid *raid, uint64_t block, struct deferral *deferral)
{
    struct cell cell = layout_cell(&raid->layout, block);

    write_note_client(raid);
    *deferral = (struct deferral){.cell = cell, .hold = {cell.row, cell.row + 1, NULL}};
    range_lock_take(&raid->rows, &deferral->hold, 1);
    int err = enter_deferral(raid, deferral);
    if (err)
        range_lock_release(&raid->rows, &deferral->hold, 1);
    return err;
}

int raid_write_without_parity(struct raid *raid, const struct deferral *deferral, const void *data)
{
    struct member_request request = {layout_member(&raid->layout, deferral->cell), (void *)data,
                                     BLOCK_BYTES,
                                     layout_member_offset(&raid->layout, deferral->cell.row), 0};
    return members_write(raid, &request, 1);
}

void raid_end_deferral(struct raid *raid, struct deferral *deferral)
{
    struct band_change change;
    struct update update = as_update(deferral, &change);

    regions_leave(raid, &update);
    range_lock_release(&raid->rows, &deferral->hold, 1);
}
