#include "redundancy/raid/repair.h"

#include <errno.h>
#include <string.h>

#include "redundancy/raid/journal.h"
#include "redundancy/raid/lost.h"
#include "redundancy/raid/mend.h"
#include "redundancy/raid/regions.h"
#include "redundancy/raid/sync.h"

#define SAVE_INTERVAL_NS (2 * NS_PER_S)
#define MAX_PAUSE_NS (200 * NS_PER_MS)
#define RETRY_NS (2 * NS_PER_S)

enum {
    BANDS_PER_PIECE = 8,
    CLIENT_TIME_SHARES = 2, /* for each share that background work takes */
};

struct pace pace_begin(struct raid *raid)
{
    return (struct pace){runtime_now_ns(raid->runtime), raid->client_requests};
}

void pace_end(struct raid *raid, struct pace pace)
{
    uint64_t worked_ns = runtime_now_ns(raid->runtime) - pace.start_ns;
    if (raid->client_requests != pace.client_requests)
        runtime_sleep(raid->runtime, min_u64(worked_ns * CLIENT_TIME_SHARES, MAX_PAUSE_NS));
}

int repair_check_cancel(struct raid *raid, const _Atomic bool *cancelled)
{
    if (raid->interrupted)
        return -ESHUTDOWN;
    return cancelled && *cancelled ? -ECANCELED : 0;
}

/* Resync */

static bool next_resync_row(struct raid *raid, uint32_t index, uint64_t *row)
{
    LOCK_SCOPE(&raid->mutex);
    struct region_pass *pass = &raid->resync;

    if (!raid->regions[index].unsynced)
        return false;
    if (!pass->active || pass->region != index)
        *pass = (struct region_pass){true, index, layout_region_start(&raid->layout, index), 0};
    *row = pass->next_row;
    return true;
}

static void advance_resync(struct raid *raid)
{
    LOCK_SCOPE(&raid->mutex);
    struct region_pass *pass = &raid->resync;
    struct region *region = &raid->regions[pass->region];

    pass->next_row += layout_band_rows(&raid->layout);
    if (!pass->active || pass->next_row < layout_region_start(&raid->layout, pass->region + 1))
        return;

    pass->active = false;
    region_trust(raid, pass->region);
    region->intent = INTENT_UNLOGGED;
    region->written_tick = ++raid->tick;
    if (!raid->unsynced_regions)
        log_event(LOG_LEVEL_INFO, "resync-done", "the RAID's parity has been resynced");
}

static int resync_bands(struct raid *raid, uint32_t index, uint64_t most)
{
    struct mend_tally tally = {0};
    uint64_t row;

    for (; most && next_resync_row(raid, index, &row); most--) {
        int err = raid->interrupted ? -ESHUTDOWN : mend_band(raid, row, &tally);
        if (err)
            return err;
        advance_resync(raid);
    }
    return 0;
}

int repair_resync_region(struct raid *raid, uint32_t index)
{
    TURN_SCOPE(turn, &raid->maintenance);
    return resync_bands(raid, index, UINT64_MAX);
}

/* A resync gives up the blocks of absent members. Until one has been replaced, they or the deltas
 * may yet come back. */
static bool choose_resync(struct raid *raid, uint32_t *index)
{
    LOCK_SCOPE(&raid->mutex);

    if (!raid->unsynced_regions ||
        (members_short(raid) && !members_with(raid, RAID_MEMBER_REBUILDING)))
        return false;
    *index = raid->resync.active ? raid->resync.region : 0;
    while (!raid->regions[*index].unsynced)
        *index = (*index + 1) % layout_regions(&raid->layout);
    return true;
}

int raid_resync(struct raid *raid)
{
    uint32_t index;

    while (!raid->device.read_only && choose_resync(raid, &index)) {
        int err = repair_resync_region(raid, index);
        if (err)
            return err;
    }
    LOCK_SCOPE(&raid->mutex);
    return raid->unsynced_regions ? -EIO : 0;
}

/* Rebuild */

int repair_clean_parity(struct raid *raid)
{
    pthread_mutex_lock(&raid->mutex);
    struct keeper *keeper = raid->keeper;
    pthread_mutex_unlock(&raid->mutex);
    return keeper ? keeper->clean(keeper) : 0;
}

static bool next_rebuild_row(struct raid *raid, uint64_t *row)
{
    LOCK_SCOPE(&raid->mutex);
    mask_t rebuilding = members_with(raid, RAID_MEMBER_REBUILDING);

    *row = raid->layout.rows;
    MASK_EACH (index, rebuilding)
        *row = min_u64(*row, raid->members[index].rebuilt_rows);
    return rebuilding;
}

static mask_t read_progress(struct raid *raid, uint64_t rebuilt_rows[RAID_MAX_MEMBERS])
{
    LOCK_SCOPE(&raid->mutex);
    for (uint32_t i = 0; i < raid->layout.members; i++)
        rebuilt_rows[i] = raid->members[i].rebuilt_rows;
    raid->rebuild_saved_ns = runtime_now_ns(raid->runtime);
    return members_with(raid, RAID_MEMBER_REBUILDING);
}

static void note_flushed(struct raid *raid, const uint64_t rebuilt_rows[RAID_MAX_MEMBERS])
{
    LOCK_SCOPE(&raid->mutex);
    MASK_EACH (index, members_with(raid, RAID_MEMBER_REBUILDING)) {
        struct member *member = &raid->members[index];
        member->flushed_rebuilt_rows = rebuilt_rows[index];
        if (rebuilt_rows[index] < raid->layout.rows)
            continue;
        member->health = RAID_MEMBER_ONLINE;
        require_header_urgently(raid);
        log_event(LOG_LEVEL_INFO, "member-rebuilt", "member%u (%s) is rebuilt and online", index,
                  member->device->path);
    }
}

int repair_save_progress(struct raid *raid)
{
    uint64_t rebuilt_rows[RAID_MAX_MEMBERS] = {0};
    if (!read_progress(raid, rebuilt_rows))
        return 0;

    int err = raid_flush_members(raid);
    if (err)
        return err;
    note_flushed(raid, rebuilt_rows);
    return sync_headers(raid);
}

/* The journal's records have too few copies for the failures that the RAID is about to tolerate. */
static int finish_rebuild(struct raid *raid)
{
    TURN_SCOPE(rows, &raid->rows);
    int err = journal_empty(raid);
    return err ? err : repair_save_progress(raid);
}

static bool is_time_to_save(struct raid *raid)
{
    LOCK_SCOPE(&raid->mutex);
    return runtime_now_ns(raid->runtime) - raid->rebuild_saved_ns >= SAVE_INTERVAL_NS;
}

static int rebuild_piece(struct raid *raid)
{
    struct mend_tally tally = {0};
    uint64_t row = 0;
    int err = repair_clean_parity(raid);

    for (int i = 0; !err && next_rebuild_row(raid, &row); i++) {
        if (row == raid->layout.rows || i == BANDS_PER_PIECE)
            break;
        err = mend_band(raid, row, &tally);
    }
    if (err)
        return err;
    if (row == raid->layout.rows)
        return finish_rebuild(raid);
    return is_time_to_save(raid) ? repair_save_progress(raid) : 0;
}

static bool step_in_turn(struct raid *raid, int *err)
{
    uint32_t index;
    uint64_t row;

    if (choose_resync(raid, &index))
        *err = resync_bands(raid, index, BANDS_PER_PIECE);
    else if (next_rebuild_row(raid, &row))
        *err = rebuild_piece(raid);
    else
        return false;
    return true;
}

bool repair_step(struct raid *raid, int *err)
{
    TURN_SCOPE(turn, &raid->maintenance);
    return !raid->device.read_only && step_in_turn(raid, err);
}

/* The background job */

static bool may_work(struct raid *raid)
{
    LOCK_SCOPE(&raid->mutex);
    return !raid->awaits_keeper && !raid->halted && !raid->interrupted &&
           runtime_now_ns(raid->runtime) >= raid->retry_ns;
}

static bool maintain(struct raid *raid, int *err)
{
    TURN_SCOPE(turn, &raid->maintenance);
    if (!may_work(raid))
        return false;
    if (raid->device.read_only)
        return lost_census_step(raid, err);

    *err = sync_roster(raid);
    return *err || regions_tidy(raid, err) || step_in_turn(raid, err) ||
           lost_census_step(raid, err);
}

bool raid_step(struct raid *raid)
{
    struct pace pace = pace_begin(raid);
    int err = 0;

    if (!maintain(raid, &err))
        return false;
    if (!err) {
        pace_end(raid, pace);
        return true;
    }

    LOCK_SCOPE(&raid->mutex);
    uint64_t now_ns = runtime_now_ns(raid->runtime);
    raid->retry_ns = now_ns + RETRY_NS;
    if (err != -ESHUTDOWN && log_limit_allows(&raid->error_limit, now_ns))
        log_line(LOG_LEVEL_WARNING, "the RAID's background work failed, and will be retried: %s",
                 strerror(-err));
    return false;
}
