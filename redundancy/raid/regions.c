#include "redundancy/raid/regions.h"

#include <errno.h>

#include "redundancy/raid/sync.h"

#define IDLE_RAID_NS (2 * NS_PER_S)
#define QUIET_REGION_NS (30 * NS_PER_S)
#define TIDY_INTERVAL_NS (10 * NS_PER_S)

enum {
    /* So many rows written make the price of raising one intent again negligible. */
    ROWS_WORTH_AN_INTENT = 512
};

void region_distrust(struct raid *raid, uint32_t index)
{
    raid->unsynced_regions += !raid->regions[index].unsynced;
    raid->regions[index].unsynced = true;
    if (raid->resync.region == index)
        raid->resync.active = false;
}

void region_trust(struct raid *raid, uint32_t index)
{
    raid->unsynced_regions -= raid->regions[index].unsynced;
    raid->regions[index].unsynced = false;
}

bool raid_awaits_member(struct raid *raid, const bool accounted[MAX_REGIONS])
{
    LOCK_SCOPE(&raid->mutex);
    for (uint32_t i = 0; raid->absent_may_return && i < layout_regions(&raid->layout); i++) {
        if (raid->regions[i].unsynced && !(accounted && accounted[i]))
            return true;
    }
    return false;
}

/* What a write needs in a region that is in order. */
static enum intent usual_intent(struct raid *raid)
{
    return raid->keeper ? raid->keeper->intent(raid->keeper, members_short(raid)) : INTENT_UNLOGGED;
}

static bool has_stale_rows(struct raid *raid, uint32_t index)
{
    return raid->keeper && raid->keeper->has_stale_rows(raid->keeper, index);
}

/* How far a flush would let an intent fall, given whether the keeper can commit. */
static enum intent resting_intent(struct raid *raid, uint32_t index, bool can_commit)
{
    const struct region *region = &raid->regions[index];
    if (region->unsynced || region->intent == INTENT_NONE)
        return region->intent;
    if (!has_stale_rows(raid, index))
        return INTENT_NONE;
    return can_commit ? INTENT_COMMITTED : region->intent;
}

static bool can_fall(struct raid *raid, uint32_t index)
{
    bool can_commit = usual_intent(raid) != INTENT_UNLOGGED;
    return resting_intent(raid, index, can_commit) < raid->regions[index].intent;
}

static bool lower_flushed(struct raid *raid, uint64_t tick, uint64_t quiet_ns, bool committed)
{
    LOCK_SCOPE(&raid->mutex);
    uint64_t now_ns = runtime_now_ns(raid->runtime);
    bool any = false;

    /* The keeper may have lost its log since it committed. */
    committed = committed && usual_intent(raid) != INTENT_UNLOGGED;
    for (uint32_t i = 0; i < layout_regions(&raid->layout); i++) {
        struct region *region = &raid->regions[i];
        if (region->writers || region->written_tick > tick)
            continue;
        if (quiet_ns && now_ns - region->written_ns < quiet_ns)
            continue;

        enum intent resting = resting_intent(raid, i, committed);
        bool healed = region->damaged && region->counted && !region->lost_sectors;
        any |= resting < region->intent || healed;
        region->intent = resting;
        region->damaged &= !healed;
    }
    raid->lowered = true;
    raid->lowered_ns = now_ns;
    raid->rows_since_lowering = 0;
    return any;
}

static int lower(struct raid *raid, uint64_t quiet_ns)
{
    TURN_SCOPE(turn, &raid->lowering);

    pthread_mutex_lock(&raid->mutex);
    uint64_t tick = raid->tick;
    struct keeper *keeper = raid->keeper;
    bool logging = usual_intent(raid) != INTENT_UNLOGGED;
    raid->exposed = false;
    pthread_mutex_unlock(&raid->mutex);

    int err = raid_flush_members(raid);
    if (err)
        return err;

    /* A log that goes on must not hold records that a later intent would bring back to life. */
    bool committed = logging && keeper && keeper->commit(keeper) == 0;
    if (logging && !committed) {
        LOCK_SCOPE(&raid->mutex);
        if (usual_intent(raid) != INTENT_UNLOGGED)
            return -EIO;
    }
    return lower_flushed(raid, tick, quiet_ns, committed) ? sync_headers(raid) : 0;
}

int raid_lower_intents(struct raid *raid)
{
    if (raid->device.read_only)
        return 0;
    return raid_awaits_member(raid, NULL) ? raid_flush_members(raid) : lower(raid, 0);
}

/* Whether writes must be safe against a power cut and the loss of a member together. */
static bool is_guarded(struct raid *raid)
{
    return members_short(raid) || (raid->keeper && raid->keeper->demands_guard(raid->keeper));
}

/* Counts the regions without writers whose intent is at least `least` and can fall. */
static uint32_t count_falling(struct raid *raid, enum intent least, uint64_t quiet_ns)
{
    uint64_t now_ns = runtime_now_ns(raid->runtime);
    uint32_t count = 0;

    for (uint32_t i = 0; i < layout_regions(&raid->layout); i++) {
        const struct region *region = &raid->regions[i];
        count += region->intent >= least && !region->writers &&
                 now_ns - region->written_ns >= quiet_ns && can_fall(raid, i);
    }
    return count;
}

static bool is_time_to_tidy(struct raid *raid, uint64_t *quiet_ns)
{
    LOCK_SCOPE(&raid->mutex);
    uint64_t now_ns = runtime_now_ns(raid->runtime);

    *quiet_ns = 0;
    if (is_guarded(raid) && count_falling(raid, INTENT_LOGGED, 0))
        return true;
    if (usual_intent(raid) == INTENT_LOGGED && count_falling(raid, INTENT_UNLOGGED, 0))
        return true;
    if (now_ns - raid->written_ns >= IDLE_RAID_NS)
        return count_falling(raid, INTENT_COMMITTED, 0);

    *quiet_ns = QUIET_REGION_NS;
    return now_ns - raid->lowered_ns >= TIDY_INTERVAL_NS &&
           count_falling(raid, INTENT_COMMITTED, QUIET_REGION_NS);
}

bool regions_tidy(struct raid *raid, int *err)
{
    uint64_t quiet_ns;
    if (raid_awaits_member(raid, NULL) || !is_time_to_tidy(raid, &quiet_ns))
        return false;
    *err = lower(raid, quiet_ns);
    return true;
}

static bool is_worth_lowering(struct raid *raid)
{
    LOCK_SCOPE(&raid->mutex);
    bool overdue =
        !raid->lowered || runtime_now_ns(raid->runtime) - raid->lowered_ns >= QUIET_REGION_NS;
    bool pressing = overdue || is_guarded(raid);

    if (!pressing && raid->rows_since_lowering < ROWS_WORTH_AN_INTENT)
        return false;
    uint64_t count = count_falling(raid, INTENT_LOGGED, 0);
    return count && (pressing || raid->rows_since_lowering >= count * ROWS_WORTH_AN_INTENT);
}

int regions_flush(struct raid *raid)
{
    return is_worth_lowering(raid) ? raid_lower_intents(raid) : raid_flush_members(raid);
}

void regions_shelter(struct raid *raid)
{
    pthread_mutex_lock(&raid->mutex);
    bool exposed = raid->exposed;
    pthread_mutex_unlock(&raid->mutex);

    /* After a failure raid_step() tries again. */
    if (exposed)
        raid_lower_intents(raid);
}

static uint32_t region_of(const struct raid *raid, const struct band_change *change)
{
    return layout_region(&raid->layout, change->first_row);
}

static enum intent choose_intent(struct raid *raid, const struct update *update, uint32_t index)
{
    if (raid->regions[index].unsynced)
        return INTENT_UNLOGGED;

    enum intent intent = usual_intent(raid);
    bool suits_journal = update->count == 1 && !has_stale_rows(raid, index);
    return intent == INTENT_UNLOGGED && is_guarded(raid) && suits_journal ? INTENT_NONE : intent;
}

/* Logging a write gains nothing while earlier writes keep its region's intent higher. Returns such
 * a region, if there is one. */
static const struct region *choose_intents(struct raid *raid, const struct update *update)
{
    for (size_t i = 0; i < update->count; i++) {
        struct band_change *change = update->changes[i];
        uint32_t index = region_of(raid, change);
        const struct region *region = &raid->regions[index];

        change->intent = choose_intent(raid, update, index);
        if (max_u32(region->intent, region->stored_intent) > change->intent)
            return region;
    }
    return NULL;
}

/* Needs the mutex, and lets go of it meanwhile. */
static int bring_down(struct raid *raid, const struct region *region)
{
    if (region->writers) {
        runtime_wait(raid->runtime, &raid->changed, &raid->mutex, WAIT_FOREVER);
        return 0;
    }
    bool only_unstored = region->stored_intent > region->intent;
    pthread_mutex_unlock(&raid->mutex);
    int err = only_unstored ? sync_headers(raid) : lower(raid, 0);
    pthread_mutex_lock(&raid->mutex);
    return err;
}

static int raise_intents(struct raid *raid, const struct update *update, bool *stored)
{
    LOCK_SCOPE(&raid->mutex);
    const struct region *too_high;

    while ((too_high = choose_intents(raid, update))) {
        int err = bring_down(raid, too_high);
        if (err)
            return err;
    }
    *stored = true;
    for (size_t i = 0; i < update->count; i++) {
        const struct band_change *change = update->changes[i];
        struct region *region = &raid->regions[region_of(raid, change)];
        region->writers++;
        region->intent = max_u32(region->intent, change->intent);
        *stored &= region->stored_intent >= change->intent;
    }
    return 0;
}

static void release(struct raid *raid, struct region *region)
{
    if (!--region->writers)
        runtime_wake(raid->runtime, &raid->changed);
}

int regions_enter(struct raid *raid, const struct update *update)
{
    bool stored;
    int err = raise_intents(raid, update, &stored);
    if (err)
        return err;
    err = stored ? sync_before_writing(raid) : sync_headers(raid);

    LOCK_SCOPE(&raid->mutex);
    for (size_t i = 0; i < update->count; i++) {
        struct region *region = &raid->regions[region_of(raid, update->changes[i])];
        if (err)
            release(raid, region);
        else
            region->landing++;
    }
    return err;
}

void regions_leave(struct raid *raid, const struct update *update)
{
    LOCK_SCOPE(&raid->mutex);
    raid->written_ns = runtime_now_ns(raid->runtime);

    for (size_t i = 0; i < update->count; i++) {
        struct region *region = &raid->regions[region_of(raid, update->changes[i])];
        region->landing--;
        region->written_tick = ++raid->tick;
        region->written_ns = raid->written_ns;
        raid->rows_since_lowering += update->changes[i]->row_count;
        release(raid, region);
    }
}
