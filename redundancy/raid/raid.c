/* A RAID's life from open to free, its face as a device, and its status. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "common/bytes.h"
#include "redundancy/raid/assemble.h"
#include "redundancy/raid/journal.h"
#include "redundancy/raid/lost.h"
#include "redundancy/raid/members.h"
#include "redundancy/raid/read.h"
#include "redundancy/raid/regions.h"
#include "redundancy/raid/repair.h"
#include "redundancy/raid/sync.h"
#include "redundancy/raid/write.h"

static struct raid *raid_of(struct device *device)
{
    return (struct raid *)device;
}

static int raid_read(struct device *device, void *buffer, uint64_t size_bytes, uint64_t offset)
{
    return read_range(raid_of(device), buffer, size_bytes, offset);
}

static int raid_write(struct device *device, const void *buffer, uint64_t size_bytes,
                      uint64_t offset)
{
    return write_range(raid_of(device), buffer, size_bytes, offset);
}

static uint64_t count_reported_losses(struct raid *raid)
{
    LOCK_SCOPE(&raid->mutex);
    return raid->flush_losses_reported;
}

/* A process that was killed may have left writes in an absent member's cache. No flush can reach
 * them, and they would be missing if it lost power and then returned. A delta log knows a kill from
 * a power cut, and accounts for the writes that it logged. */
static void doubt_absent_member(struct raid *raid)
{
    LOCK_SCOPE(&raid->mutex);
    enum intent least = raid->keeper && raid->mark.token ? INTENT_UNLOGGED : INTENT_LOGGED;

    if (!raid->absent_may_return || raid->doubted_absent || raid->device.read_only)
        return;
    for (uint32_t i = 0; i < layout_regions(&raid->layout); i++)
        raid->doubted_absent |= raid->regions[i].stored_intent >= least;
    raid->flush_losses += raid->doubted_absent;
}

void raid_excuse_absent(struct raid *raid)
{
    LOCK_SCOPE(&raid->mutex);
    raid->doubted_absent = true;
}

static int raid_flush(struct device *device)
{
    struct raid *raid = raid_of(device);
    uint64_t reported = count_reported_losses(raid);
    doubt_absent_member(raid);
    int err = regions_flush(raid);

    /* The flush that met a loss may have been the RAID's own, or another client's. */
    LOCK_SCOPE(&raid->mutex);
    raid->flush_losses_reported = raid->flush_losses;
    raid->flush_losses_heeded = max_u64(raid->flush_losses_heeded, reported);
    return !err && raid->flush_losses != reported ? -EIO : err;
}

static void raid_identify(struct device *device, struct device_identity *identity)
{
    struct raid *raid = raid_of(device);
    struct decoder in = decoder_over(raid->uuid.bytes, sizeof(raid->uuid.bytes));

    LOCK_SCOPE(&raid->mutex);
    *identity = (struct device_identity){IDENTITY_SERIAL, get_u64(&in), raid->stamp};
}

static void raid_close(struct device *device)
{
    (void)device;
}

static const struct device_ops raid_ops = {
    .read = raid_read,
    .write = raid_write,
    .flush = raid_flush,
    .identify = raid_identify,
    .close = raid_close,
};

static void init_locks(struct raid *raid)
{
    struct range_lock *locks[] = {&raid->maintenance,  &raid->rows,         &raid->lowering,
                                  &raid->journal.turn, &raid->backlog_turn, &raid->sync};

    for (size_t i = 0; i < COUNT_OF(locks); i++)
        range_lock_init(locks[i], raid->runtime);
    pthread_mutex_init(&raid->mutex, NULL);
    pthread_cond_init(&raid->changed, NULL);
}

/* A keeper that came back later would redo writes that this run's clients have seen undone. A
 * degraded RAID keeps the mark all the same, since only the keeper can give it its data back. */
static int disown_keeper(struct raid *raid)
{
    if (raid->awaits_keeper || raid->device.read_only || !raid->mark.token ||
        !raid->unsynced_regions || members_short(raid))
        return 0;
    raid_change_mark(raid, (struct keeper_mark){0});
    return sync_headers(raid);
}

static int start(struct raid *raid, const struct raid_setup *setup, struct error *error)
{
    struct raid_shape shape = raid_shape_of(&raid->layout);

    parity_init(&raid->code, &raid->layout);
    raid->device.ops = &raid_ops;
    raid->device.path = shape.level == 5 ? "the RAID-5" : "the RAID-6";
    raid->device.size_bytes = shape.size_bytes;
    raid->device.stripe_bytes = shape.chunk_bytes * layout_data_count(&raid->layout);
    raid->device.read_only = setup->read_only;
    MASK_EACH (index, members_in_use(raid))
        raid->device.read_only |= raid->members[index].device->read_only;

    members_note_speed(raid);
    raid->awaits_keeper = setup->awaits_deltas;
    raid->written_ns = raid->rebuild_saved_ns = runtime_now_ns(raid->runtime);
    /* Members that are missing may come back, until the first write. */
    require_header(raid);

    int err = journal_replay(raid);
    if (!err)
        err = disown_keeper(raid);
    if (err)
        return error_set(error, -err, "cannot finish the RAID's interrupted writes: %s",
                         strerror(-err));
    return 0;
}

int raid_open(const struct raid_setup *setup, struct raid **opened, struct error *error)
{
    struct raid *raid = calloc(1, sizeof(*raid));
    if (!raid)
        return error_set(error, ENOMEM, "there is no memory to open the RAID");

    raid->runtime = setup->runtime;
    init_locks(raid);
    int err = raid_assemble(raid, setup, error);
    if (!err)
        err = start(raid, setup, error);
    if (err) {
        raid_free(raid);
        return err;
    }
    *opened = raid;
    return 0;
}

void raid_interrupt(struct raid *raid)
{
    raid->interrupted = true;
}

int raid_stop(struct raid *raid)
{
    TURN_SCOPE(turn, &raid->maintenance);
    if (raid->device.read_only)
        return 0;

    int err = journal_empty(raid);
    if (!err)
        err = repair_save_progress(raid);
    return err ? err : raid_lower_intents(raid);
}

void raid_free(struct raid *raid)
{
    if (!raid)
        return;
    members_free_backlog(raid);
    free(raid);
}

struct device *raid_device(struct raid *raid)
{
    return &raid->device;
}

static void describe_member(const struct raid *raid, uint32_t index,
                            struct raid_member_status *status)
{
    const struct member *member = &raid->members[index];

    *status = (struct raid_member_status){
        .device = member->device,
        .health = member->failing ? RAID_MEMBER_FAILED : member->health,
        .read_bytes = member->read_bytes,
        .written_bytes = member->written_bytes,
        .reads = member->reads,
        .writes = member->writes,
        .io_errors = member->io_errors,
    };
    raid_member_name(index, status->name);
    if (member->health == RAID_MEMBER_REBUILDING)
        status->rebuilt_bytes = layout_member_offset(&raid->layout, member->rebuilt_rows);
}

static enum raid_health judge_health(const struct raid *raid, uint64_t lost)
{
    bool failing = false;

    for (uint32_t i = 0; i < raid->layout.members; i++)
        failing |= raid->members[i].failing;
    if (failing || lost || raid->halted)
        return RAID_FAILED;
    if (members_with(raid, RAID_MEMBER_REBUILDING))
        return RAID_REBUILDING;
    return members_short(raid) ? RAID_DEGRADED : RAID_HEALTHY;
}

static uint64_t count_unsynced_stripes(const struct raid *raid)
{
    const struct raid_layout *layout = &raid->layout;
    uint64_t rows = 0;

    for (uint32_t i = 0; i < layout_regions(layout); i++) {
        bool begun = raid->resync.active && raid->resync.region == i;
        if (raid->regions[i].unsynced)
            rows += layout_region_start(layout, i + 1) -
                    (begun ? raid->resync.next_row : layout_region_start(layout, i));
    }
    return divide_up(rows, layout->chunk_rows);
}

void raid_status(struct raid *raid, struct raid_status *status)
{
    LOCK_SCOPE(&raid->mutex);

    *status = (struct raid_status){
        .uuid = raid->uuid,
        .shape = raid_shape_of(&raid->layout),
        .whole = !members_short(raid) && !raid->unsynced_regions,
        .tolerated_failures =
            raid->unsynced_regions ? 0 : raid->layout.parities - members_short(raid),
        .unsynced_stripes = count_unsynced_stripes(raid),
        .lost_bytes = lost_bytes(raid),
        .full_stripe_writes = raid->full_stripe_writes,
        .read_modify_writes = raid->read_modify_writes,
        .reconstruct_writes = raid->reconstruct_writes,
        .reconstructed_blocks = raid->reconstructed_blocks,
        .scrub = raid->scrub,
    };
    status->health = judge_health(raid, status->lost_bytes);
    for (uint32_t i = 0; i < raid->layout.members; i++)
        describe_member(raid, i, &status->members[i]);
}
