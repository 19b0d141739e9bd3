/* The operator's long calls: replace, wait and scrub. */
#include <errno.h>
#include <string.h>

#include "common/size.h"
#include "redundancy/raid/members.h"
#include "redundancy/raid/mend.h"
#include "redundancy/raid/repair.h"
#include "redundancy/raid/sync.h"

static int finish_repairs(struct raid *raid, const _Atomic bool *cancelled)
{
    for (;;) {
        struct pace pace = pace_begin(raid);
        int err = repair_check_cancel(raid, cancelled);
        if (err || !repair_step(raid, &err) || err)
            return err;
        pace_end(raid, pace);
    }
}

/* Waits out the writes that began before the repairs ended, which would keep intents up. */
static int lower_all_intents(struct raid *raid)
{
    TURN_SCOPE(rows, &raid->rows);
    return raid_lower_intents(raid);
}

int raid_wait(struct raid *raid, const _Atomic bool *cancelled, struct error *error)
{
    int err = finish_repairs(raid, cancelled);
    if (!err)
        err = lower_all_intents(raid);
    if (err)
        return error_set(error, -err, "the RAID's repair stopped: %s", strerror(-err));

    LOCK_SCOPE(&raid->mutex);
    MASK_EACH (index, mask_below(raid->layout.members) & ~members_in_use(raid))
        return error_set(error, ENODEV, "member%u is out; run larder replace member%u DEVICE",
                         index, index);
    if (raid->device.read_only && (members_short(raid) || raid->unsynced_regions))
        return error_set(error, EROFS, "the RAID needs repair, but is served read-only");
    return 0;
}

/* Scrub */

/* Without trusted parity, mending would give up the blocks of absent members. */
static bool can_scrub(struct raid *raid, uint64_t row)
{
    LOCK_SCOPE(&raid->mutex);
    return !members_short(raid) || !raid->regions[layout_region(&raid->layout, row)].unsynced;
}

static int scrub_band(struct raid *raid, uint64_t row)
{
    TURN_SCOPE(turn, &raid->maintenance);
    struct mend_tally tally = {0};
    int err = can_scrub(raid, row) ? mend_band(raid, row, &tally) : 0;

    LOCK_SCOPE(&raid->mutex);
    raid->scrub.repaired_blocks += tally.repaired_blocks;
    raid->scrub.lost_blocks += tally.lost_blocks;
    raid->scrub.mismatched_rows += tally.mismatched_rows;
    raid->scrub.done_bytes +=
        layout_band_rows(&raid->layout) * BLOCK_BYTES * layout_data_count(&raid->layout);
    return err;
}

static bool begin_scrub(struct raid *raid)
{
    LOCK_SCOPE(&raid->mutex);
    if (raid->scrub.running)
        return false;
    raid->scrub = (struct raid_scrub_status){
        .running = true, .passes = raid->scrub.passes, .total_bytes = raid->device.size_bytes};
    raid->logged_mismatches = 0;
    return true;
}

int raid_scrub(struct raid *raid, const _Atomic bool *cancelled, struct raid_scrub_status *result,
               struct error *error)
{
    if (!begin_scrub(raid))
        return error_set(error, EBUSY, "the RAID is being scrubbed already; see larder status");

    int err = finish_repairs(raid, cancelled);
    for (uint64_t row = 0; !err && row < raid->layout.rows;
         row += layout_band_rows(&raid->layout)) {
        struct pace pace = pace_begin(raid);
        err = repair_check_cancel(raid, cancelled);
        if (!err)
            err = scrub_band(raid, row);
        pace_end(raid, pace);
    }
    if (!err)
        err = raid_lower_intents(raid);

    LOCK_SCOPE(&raid->mutex);
    raid->scrub.running = false;
    raid->scrub.passes += !err;
    *result = raid->scrub;
    if (result->mismatched_rows)
        log_event(LOG_LEVEL_WARNING, "parity-mismatch",
                  "the scrub found %llu of the RAID's rows at odds with their parity, and cannot "
                  "tell which block is wrong; check the data at the offsets in the log",
                  (unsigned long long)result->mismatched_rows);
    return err ? error_set(error, -err, "the RAID's scrub stopped: %s", strerror(-err)) : 0;
}

/* Replace */

static int find_member(const struct raid *raid, const char *name, uint32_t *index,
                       struct error *error)
{
    for (*index = 0; *index < raid->layout.members; ++*index) {
        char candidate[MEMBER_NAME_BYTES];
        raid_member_name(*index, candidate);
        if (strcmp(name, candidate) == 0)
            return 0;
    }
    return error_set(error, ENOENT, "the RAID has no \"%s\"; its members are member0 to member%u",
                     name, raid->layout.members - 1);
}

static int check_replacement(struct raid *raid, uint32_t index, struct device *device,
                             struct error *error)
{
    uint64_t needed_bytes = raid_shape_of(&raid->layout).member_bytes;
    struct raid_header header;
    uint32_t slot;

    if (raid->device.read_only)
        return error_set(error, EROFS, "the RAID is served read-only, so it cannot be changed");
    if (device->size_bytes < needed_bytes)
        return error_set(error, ENOSPC,
                         "%s has %s, but a member of this RAID needs %s (%llu bytes)", device->path,
                         size_format(device->size_bytes).text, size_format(needed_bytes).text,
                         (unsigned long long)needed_bytes);
    bool labelled = raid_header_read(device, &header, &slot, NULL) == 0;

    LOCK_SCOPE(&raid->mutex);
    MASK_EACH (other, members_in_use(raid)) {
        const struct member *member = &raid->members[other];
        if (member->device == device || (labelled && header.disk_id == member->disk_id))
            return error_set(error, EBUSY, "%s is member%u, and in use; give another device",
                             device->path, other);
    }
    if (raid->members[index].health == RAID_MEMBER_ONLINE &&
        members_short(raid) == raid->layout.parities)
        return error_set(error, EBUSY,
                         "the RAID cannot do without member%u now; replace the members that are "
                         "out, and run larder wait first",
                         index);
    return 0;
}

static bool is_online(struct raid *raid, uint32_t index)
{
    LOCK_SCOPE(&raid->mutex);
    return raid->members[index].health == RAID_MEMBER_ONLINE;
}

/* With generation 0 and a new id, the label counts for nothing until the others' headers name it.
 */
static int label_replacement(struct raid *raid, uint32_t index, struct device *device,
                             uint64_t disk_id)
{
    struct raid_header header;

    pthread_mutex_lock(&raid->mutex);
    sync_describe(raid, &header);
    pthread_mutex_unlock(&raid->mutex);
    header.generation = header.floor_generation = 0;
    header.index = index;
    header.disk_id = disk_id;
    return raid_header_install(device, &header);
}

static void wait_for_requests(struct raid *raid, uint32_t index)
{
    LOCK_SCOPE(&raid->mutex);
    while (raid->members[index].health == RAID_MEMBER_FAILED && raid->members[index].requests)
        runtime_wait(raid->runtime, &raid->changed, &raid->mutex, WAIT_FOREVER);
}

static int retire(struct raid *raid, uint32_t index)
{
    pthread_mutex_lock(&raid->mutex);
    bool needed = raid->members[index].health == RAID_MEMBER_ONLINE && raid->unsynced_regions;
    pthread_mutex_unlock(&raid->mutex);

    if (needed || !members_drop(raid, mask_of(index), NULL))
        return -EBUSY;
    wait_for_requests(raid, index);
    return 0;
}

static void seat(struct raid *raid, uint32_t index, struct device *device, uint64_t disk_id)
{
    /* No request may span the change, or the new disk would be blamed for the old one's error. */
    TURN_SCOPE(rows, &raid->rows);
    TURN_SCOPE(backlog, &raid->backlog_turn);
    TURN_SCOPE(sync, &raid->sync);
    LOCK_SCOPE(&raid->mutex);

    raid->members[index] =
        (struct member){.device = device, .disk_id = disk_id, .health = RAID_MEMBER_REBUILDING};
    raid->retry_ns = 0;
    require_header_urgently(raid);
    log_event(LOG_LEVEL_INFO, "member-rebuilding", "member%u is now %s, and is being rebuilt",
              index, device->path);
}

static int replace_in_turn(struct raid *raid, uint32_t index, struct device *device,
                           struct error *error)
{
    TURN_SCOPE(turn, &raid->maintenance);
    uint64_t disk_id;
    int err = check_replacement(raid, index, device, error);
    if (err)
        return err;

    runtime_random(raid->runtime, &disk_id, sizeof(disk_id));
    wait_for_requests(raid, index);
    err = label_replacement(raid, index, device, disk_id);
    if (err)
        return error_set(error, -err, "cannot write to %s: %s", device->path, strerror(-err));

    err = repair_clean_parity(raid);
    if (!err)
        err = raid_lower_intents(raid);
    if (!err)
        err = retire(raid, index);
    if (err)
        return error_set(error, -err, "cannot replace member%u now: %s; see larder status", index,
                         strerror(-err));

    /* From here the RAID uses the device, so the call must not fail. If the headers cannot be
     * stored now, nothing is written until they are. */
    seat(raid, index, device, disk_id);
    sync_roster(raid);
    return 0;
}

int raid_replace(struct raid *raid, const char *name, struct device *device,
                 const _Atomic bool *cancelled, struct error *error)
{
    uint32_t index;
    members_set_timeout(device);
    int err = find_member(raid, name, &index, error);
    if (!err)
        err = check_replacement(raid, index, device, error);
    if (err)
        return err;

    if (members_probe(raid, mask_of(index)))
        members_drop(raid, mask_of(index), "cannot be read");

    /* A working member goes only once parity can stand in for all of it. */
    err = is_online(raid, index) ? finish_repairs(raid, cancelled) : 0;
    if (err)
        return error_set(error, -err, "%s was not replaced, as the RAID's resync stopped: %s", name,
                         strerror(-err));
    return replace_in_turn(raid, index, device, error);
}
