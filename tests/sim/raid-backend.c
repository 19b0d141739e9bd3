/* A backend that is a RAID with deferred parity, beneath the real engine.
 *
 * Members fail only when the manual says that it costs nothing, so no request is ever excused: with
 * delta-sync at any instant unless deltas were suspended, and without it across a clean stop.
 * tests/sim/raid/ has the rest.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "redundancy/raid/keeper.h"
#include "tests/sim/backend.h"
#include "tests/sim/dice.h"
#include "tests/sim/report.h"
#include "tests/sim/scheduler.h"

enum {
    MOST_MEMBERS = 6
};

struct raid_backend {
    struct backend backend;
    struct host *host;
    struct disk *disks[MOST_MEMBERS];
    struct raid_layout layout;
    struct raid *raid;
    bool loses_members;
    bool delta_sync;
    bool was_whole; /* parity has been trusted everywhere, and must stay so */
    bool suspended; /* this process has lacked the flash for its deltas */
    mask_t harmed;
};

static struct raid_backend *raid_of(struct backend *backend)
{
    return (struct raid_backend *)backend;
}

static int open_members(struct raid_backend *self, struct error *error)
{
    struct device *members[MOST_MEMBERS];
    struct raid_setup setup = {scheduler_runtime(), members, 0, false, true};

    for (uint32_t i = 0; i < MOST_MEMBERS; i++) {
        if (self->disks[i] && !self->disks[i]->faults.down)
            members[setup.member_count++] = &self->disks[i]->device;
    }
    return raid_open(&setup, &self->raid, error);
}

static int open_raid(struct backend *backend, struct volume_setup *setup, struct error *error)
{
    struct raid_backend *self = raid_of(backend);

    /* What was stale during a suspension is resynced now. */
    if (!self->raid && self->suspended)
        self->suspended = self->was_whole = false;
    int err = self->raid ? 0 : open_members(self, error);
    if (err)
        return err;
    setup->raid = self->raid;
    setup->backend = raid_device(self->raid);
    return 0;
}

static struct raid_status status_of(struct raid_backend *self)
{
    struct raid_status status = {0};
    if (self->raid)
        raid_status(self->raid, &status);
    return status;
}

static void note_event(void *context, const char *event)
{
    struct raid_backend *self = context;
    self->suspended |= !self->host->dead && strcmp(event, "deltas-suspended") == 0;
}

static bool outlives_a_loss(const struct raid_backend *self)
{
    return self->delta_sync && self->was_whole && !self->suspended;
}

static void lose_member(struct raid_backend *self)
{
    uint32_t index = dice_below(self->layout.members);

    if (!self->loses_members || mask_count(self->harmed | mask_of(index)) > self->layout.parities)
        return;
    TRACE("%s is down", self->disks[index]->name);
    self->disks[index]->faults.down = true;
    self->harmed |= mask_of(index);
    self->backend.hides_data = true;
}

static void bring_members_back(struct raid_backend *self)
{
    char name[MEMBER_NAME_BYTES];

    MASK_EACH (index, self->harmed) {
        self->disks[index]->faults.down = false;
        (void)snprintf(name, sizeof(name), "member%u", index);
        TRACE("%s takes its own place again", self->disks[index]->name);
        /* Refused if its absence has not been noticed, or its rebuild has begun. */
        raid_replace(self->raid, name, &self->disks[index]->device, NULL, NULL);
    }
}

static void notice_healing(struct raid_backend *self)
{
    mask_t down = 0;

    for (uint32_t i = 0; i < self->layout.members; i++)
        down |= self->disks[i]->faults.down ? mask_of(i) : 0;
    if (down || raid_wait(self->raid, NULL, NULL) || self->host->dead)
        return;
    for (uint32_t i = 0; i < self->layout.members; i++)
        down |= self->disks[i]->faults.down ? mask_of(i) : 0;
    self->harmed &= down;
    self->backend.hides_data = self->harmed;
    self->was_whole = true;
}

/* Parity that is wrong shows here, though no member is ever lost. */
static void check_parity(struct raid_backend *self)
{
    struct raid_scrub_status scrub;
    int err = raid_scrub(self->raid, NULL, &scrub, NULL);

    REQUIRE(err || self->host->dead || self->harmed || !scrub.repaired_blocks,
            "the parity of %lu rows was wrong", scrub.repaired_blocks);
}

static bool step_raid(struct backend *backend)
{
    struct raid_backend *self = raid_of(backend);
    uint32_t roll = dice_below(400);

    if (!self->raid)
        return false;
    if (roll < 10)
        bring_members_back(self);
    else if (roll < 30)
        notice_healing(self);
    else if (roll == 30)
        check_parity(self);
    return raid_step(self->raid);
}

static int stop_raid(struct backend *backend)
{
    struct raid_backend *self = raid_of(backend);
    bool whole = status_of(self).whole;
    int err = self->raid ? raid_stop(self->raid) : 0;

    if (!err && whole && !self->host->dead && dice_one_in(2))
        lose_member(self);
    return err;
}

static void close_raid(struct backend *backend)
{
    raid_free(raid_of(backend)->raid);
    raid_of(backend)->raid = NULL;
}

static void cut_raid_power(struct backend *backend)
{
    struct raid_backend *self = raid_of(backend);

    for (uint32_t i = 0; i < self->layout.members; i++)
        disk_cut_power(self->disks[i]);
    if (outlives_a_loss(self) && dice_one_in(8))
        lose_member(self);
}

/* Copies between an image of the RAID and an image of one member. */
static void copy_data(const struct raid_backend *self, uint32_t member, uint8_t *member_image,
                      uint8_t *image, bool to_member)
{
    for (uint64_t block = 0; block < self->backend.size_bytes / BLOCK_BYTES; block++) {
        struct cell cell = layout_cell(&self->layout, block);
        uint8_t *on_member = member_image + layout_member_offset(&self->layout, cell.row);
        uint8_t *in_image = image + block * BLOCK_BYTES;

        if (layout_member(&self->layout, cell) == member)
            memcpy(to_member ? on_member : in_image, to_member ? in_image : on_member, BLOCK_BYTES);
    }
}

static void copy_raid_after_cut(struct backend *backend, uint8_t *image)
{
    struct raid_backend *self = raid_of(backend);
    uint8_t *member_image = must_resize(NULL, self->disks[0]->device.size_bytes);

    for (uint32_t i = 0; i < self->layout.members; i++) {
        disk_copy_after_cut(self->disks[i], member_image);
        copy_data(self, i, member_image, image, false);
    }
    free(member_image);
}

static uint64_t count_changes(struct backend *backend)
{
    struct raid_status status = status_of(raid_of(backend));
    return status.full_stripe_writes + status.read_modify_writes + status.reconstruct_writes;
}

static uint64_t count_errors(struct backend *backend)
{
    (void)backend;
    return 0;
}

static void harm_raid(struct backend *backend)
{
    struct raid_backend *self = raid_of(backend);
    if (outlives_a_loss(self))
        lose_member(self);
}

/* Members come back in the background. */
static void mend_raid(struct backend *backend)
{
    (void)backend;
}

static void destroy_raid(struct backend *backend)
{
    report_watch_events(NULL, NULL);
    for (uint32_t i = 0; i < MOST_MEMBERS; i++)
        disk_destroy(raid_of(backend)->disks[i]);
    model_destroy(backend->model);
    free(backend);
}

static void format_members(struct raid_backend *self, const struct raid_format_request *request)
{
    struct error error;
    struct uuid uuid;

    REQUIRE(!raid_format(request, &uuid, &error) && !open_members(self, &error), "RAID: %s",
            error.text);
    self->layout = *raid_layout(self->raid);
    self->backend.size_bytes = raid_device(self->raid)->size_bytes;
    close_raid(&self->backend);
}

/* The data goes straight onto the members, which a second format then takes for used disks. */
static void make_raid(struct raid_backend *self, const char *name, const struct shape *shape,
                      uint64_t size_bytes)
{
    struct device *members[MOST_MEMBERS];
    struct raid_format_request request = {scheduler_runtime(), members,
                                          dice_between(4, MOST_MEMBERS), dice_between(5, 6),
                                          DICE_PICK(4, 8, 16) * KIB};
    uint64_t data_bytes = size_bytes / (request.member_count + 4 - request.level);

    for (uint32_t i = 0; i < request.member_count; i++) {
        struct disk *disk = self->disks[i] = disk_create(self->host, "", 224 * KIB + data_bytes);
        (void)snprintf(disk->name, sizeof(disk->name), "%s-member%u", name, i);
        disk->latency_ns = DICE_PICK(50, 1000) * NS_PER_US;
        disk->stall_one_in = 10 * shape->stall_one_in;
        members[i] = &disk->device;
    }
    format_members(self, &request);

    uint8_t *image = must_allocate(self->backend.size_bytes);
    self->backend.model = model_create(name, image, self->backend.size_bytes);
    for (uint32_t i = 0; i < request.member_count; i++)
        copy_data(self, i, self->disks[i]->bytes, image, true);
    free(image);
    format_members(self, &request);
}

struct backend *raid_backend_create(struct host *host, const char *name, const struct shape *shape,
                                    const struct volume_shape *volume)
{
    static const struct backend_ops ops = {
        .open = open_raid,
        .step = step_raid,
        .stop = stop_raid,
        .close = close_raid,
        .cut_power = cut_raid_power,
        .copy_after_cut = copy_raid_after_cut,
        .changes = count_changes,
        .errors = count_errors,
        .harm = harm_raid,
        .mend = mend_raid,
        .destroy = destroy_raid,
    };
    struct raid_backend *self = must_allocate(sizeof(*self));

    self->backend.ops = &ops;
    self->host = host;
    self->delta_sync = shape->delta_sync;
    /* With every SSD lost too, the member's blocks in stale rows would be gone. A log lets them all
     * fail within the tolerance, but takes no deltas by itself. */
    self->loses_members = !shape_has(shape, FEATURE_PAST_TOLERANCE) &&
                          !(shape_has(shape, FEATURE_LOG) &&
                            shape_has(shape, FEATURE_SSD_FAULTS | FEATURE_CORRUPTION));
    make_raid(self, name, shape, min_u64(volume->size_bytes, 2 * MIB));
    report_watch_events(note_event, self);
    return &self->backend;
}
