/* How a keeper takes charge of the stale parity, and gives it up. */
#include <errno.h>

#include "redundancy/raid/members.h"
#include "redundancy/raid/regions.h"
#include "redundancy/raid/sync.h"

const struct raid_layout *raid_layout(const struct raid *raid)
{
    return &raid->layout;
}

struct range_lock *raid_row_lock(struct raid *raid)
{
    return &raid->rows;
}

bool raid_is_degraded(struct raid *raid)
{
    LOCK_SCOPE(&raid->mutex);
    return members_short(raid);
}

bool raid_is_interrupted(struct raid *raid)
{
    return raid->interrupted;
}

void raid_claim(struct raid *raid, struct keeper_mark mark, bool accounted[MAX_REGIONS])
{
    TURN_SCOPE(turn, &raid->maintenance);
    LOCK_SCOPE(&raid->mutex);
    bool same_log = mark.token && mark.token == raid->mark.token;
    bool same_epoch = mark.epoch == raid->mark.epoch;

    raid->awaits_keeper = true;
    for (uint32_t i = 0; i < MAX_REGIONS; i++) {
        enum intent intent = raid->regions[i].intent;
        accounted[i] =
            same_log && (intent == INTENT_COMMITTED || (intent == INTENT_LOGGED && same_epoch));
    }
}

static struct member_request cell_request(const struct raid *raid, struct cell cell, void *block)
{
    return (struct member_request){layout_member(&raid->layout, cell), block, BLOCK_BYTES,
                                   layout_member_offset(&raid->layout, cell.row), 0};
}

int raid_read_cell(struct raid *raid, struct cell cell, void *block)
{
    struct member_request request = cell_request(raid, cell, block);
    members_run(raid, DEVICE_OP_READ, &request, 1);
    return request.result;
}

int raid_write_cell(struct raid *raid, struct cell cell, const void *block)
{
    struct member_request request = cell_request(raid, cell, (void *)block);
    int err = sync_before_writing(raid);
    return err ? err : members_write(raid, &request, 1);
}

int raid_skip_write(struct raid *raid)
{
    return sync_before_writing(raid);
}

/* Under another mark, an intent would promise what the log does not hold. */
static void set_mark(struct raid *raid, struct keeper_mark mark, const bool *accounted)
{
    for (uint32_t i = 0; i < layout_regions(&raid->layout); i++) {
        struct region *region = &raid->regions[i];
        if (region->intent != INTENT_NONE && !(accounted && accounted[i]))
            region->intent = INTENT_UNLOGGED;
    }
    raid->mark = mark;
    require_header(raid);
}

void raid_attach(struct raid *raid, struct keeper *keeper, struct keeper_mark mark,
                 const bool accounted[MAX_REGIONS])
{
    TURN_SCOPE(rows, &raid->rows);
    LOCK_SCOPE(&raid->mutex);

    for (uint32_t i = 0; i < layout_regions(&raid->layout); i++) {
        if (accounted[i])
            region_trust(raid, i);
    }
    raid->resync.active = false;
    set_mark(raid, mark, accounted);
    raid->keeper = keeper;
    raid->awaits_keeper = false;
}

void raid_change_mark(struct raid *raid, struct keeper_mark mark)
{
    LOCK_SCOPE(&raid->mutex);
    set_mark(raid, mark, NULL);
}

static void drop_keeper(struct raid *raid)
{
    LOCK_SCOPE(&raid->mutex);
    if (!raid->keeper)
        return;

    for (uint32_t i = 0; i < layout_regions(&raid->layout); i++) {
        if (raid->regions[i].intent != INTENT_NONE)
            region_distrust(raid, i);
    }
    raid->keeper = NULL;
    raid->awaits_keeper = true;
}

void raid_detach(struct raid *raid, bool wait)
{
    if (!wait) {
        drop_keeper(raid);
        return;
    }
    TURN_SCOPE(maintenance, &raid->maintenance);
    TURN_SCOPE(rows, &raid->rows);
    TURN_SCOPE(lowering, &raid->lowering);
    drop_keeper(raid);
}
