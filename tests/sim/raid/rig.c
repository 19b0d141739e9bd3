#include "tests/sim/raid/rig.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "redundancy/raid/state.h"
#include "tests/sim/dice.h"
#include "tests/sim/report.h"
#include "tests/sim/scheduler.h"

/* The machine */

struct disk *rig_new_disk(struct rig *rig)
{
    static uint32_t made;
    const struct rig_shape *shape = &rig->shape;
    uint64_t header_bytes = 68 * KIB + shape->members * min_u64(shape->chunk_bytes, 64 * KIB);
    char name[16];

    (void)snprintf(name, sizeof(name), "disk%u", made++ % 100);
    struct disk *disk = disk_create(&rig->host, name,
                                    round_up(header_bytes, shape->chunk_bytes) + shape->data_bytes);
    disk->latency_ns = DICE_PICK(50, 1000, 1000, 8000) * NS_PER_US;
    return disk;
}

int rig_format(struct rig *rig, struct error *error)
{
    struct device *members[RAID_MAX_MEMBERS];
    struct raid_format_request request = {scheduler_runtime(), members, rig->shape.members,
                                          rig->shape.level, rig->shape.chunk_bytes};
    struct uuid uuid;

    for (uint32_t i = 0; i < rig->shape.members; i++)
        members[i] = &rig->disks[i]->device;
    int err = raid_plan(&request, &rig->raid_shape, error);
    return err ? err : raid_format(&request, &uuid, error);
}

static void note_crash(void *context)
{
    struct rig *rig = context;
    model_kill(rig->model);
    scheduler_wake(rig);
    if (rig->raid)
        raid_interrupt(rig->raid);
}

static void fill(struct rig *rig)
{
    struct error error;

    rig->model = model_create("raid", rig->bases, rig->size_bytes);
    REQUIRE(!rig_open(rig, false, &error), "open: %s", error.text);
    REQUIRE(!device_write(rig->device, rig->bases, rig->size_bytes, 0) && !rig_stop(rig),
            "cannot fill the RAID");
}

struct rig *rig_create(const struct rig_shape *shape)
{
    struct rig *rig = must_allocate(sizeof(*rig));
    struct error error;

    scheduler_reset(shape->preempt_one_in);
    rig->shape = *shape;
    rig->options = default_volume_options;
    rig->options.destage = DESTAGE_LAZY;
    rig->options.delta_sync = shape->delta_sync;
    host_init(&rig->host);
    rig->host.on_crash = note_crash;
    rig->host.context = rig;
    fake_shelf_init(&rig->shelf, &rig->host, shape->budget_pages);

    for (uint32_t i = 0; i < shape->members; i++)
        rig->disks[i] = rig_new_disk(rig);
    REQUIRE(!rig_format(rig, &error), "format: %s", error.text);
    rig->size_bytes = rig->raid_shape.size_bytes;
    rig->bases = must_allocate(rig->size_bytes);
    rig->has_base = must_allocate(rig->size_bytes / BLOCK_BYTES * sizeof(bool));
    fill(rig);
    return rig;
}

void rig_destroy(struct rig *rig)
{
    rig_crash(rig, CRASH_KILL);
    for (uint32_t i = 0; i < rig->shape.members; i++)
        disk_destroy(rig->disks[i]);
    disk_destroy(rig->rival);
    fake_shelf_erase(&rig->shelf);
    model_destroy(rig->model);
    host_destroy(&rig->host);
    free(rig->bases);
    free(rig->has_base);
    free(rig);
}

/* Lives */

static void offer(const struct rig *rig, struct raid_setup *setup, struct device **members,
                  struct disk *disk)
{
    if (!disk || disk->faults.down)
        return;
    uint32_t place = rig->in_order ? setup->member_count : dice_below(setup->member_count + 1);
    members[setup->member_count++] = members[place];
    members[place] = &disk->device;
}

/* The RAID has chosen between a member and its replacement. */
static void settle_rivalry(struct rig *rig)
{
    struct raid_status status = rig_status(rig);

    for (uint32_t i = 0; rig->rival && i < rig->shape.members; i++) {
        if (status.members[i].device == &rig->rival->device) {
            struct disk *loser = rig->disks[i];
            rig->disks[i] = rig->rival;
            rig->rival = loser;
        }
    }
}

int rig_open(struct rig *rig, bool with_deltas, struct error *error)
{
    struct device *members[RAID_MAX_MEMBERS + 1] = {0};
    struct raid_setup setup = {scheduler_runtime(), members, 0, rig->read_only, with_deltas};

    for (uint32_t i = 0; i < rig->shape.members; i++)
        offer(rig, &setup, members, rig->disks[i]);
    offer(rig, &setup, members, rig->rival);
    TRACE("open with %u members%s", setup.member_count, with_deltas ? " and deltas" : "");
    int err = raid_open(&setup, &rig->raid, error);
    if (err)
        return err;
    if (!rig->host.dead)
        settle_rivalry(rig);
    rig->device = raid_device(rig->raid);
    if (!with_deltas)
        return 0;

    struct delta_setup deltas = {scheduler_runtime(), rig->raid, &rig->shelf.shelf, rig->options,
                                 rig->shelf.epoch};
    err = delta_open(&deltas, &rig->delta, error);
    if (!err)
        rig->device = delta_device(rig->delta);
    return err;
}

void rig_start(struct rig *rig)
{
    struct error error;
    REQUIRE(!rig_open(rig, rig->shape.budget_pages, &error) || rig->host.dead, "open: %s",
            error.text);
}

static void bury(struct rig *rig)
{
    bool power_cut = rig->host.dead && rig->host.crash_kind == CRASH_POWER_CUT;

    rig->host.crash_at_step = rig->host.crash_at_write = 0;
    delta_free(rig->delta);
    raid_free(rig->raid);
    rig->delta = NULL;
    rig->raid = NULL;
    rig->device = NULL;
    if (power_cut) {
        for (uint32_t i = 0; i < rig->shape.members; i++)
            disk_cut_power(rig->disks[i]);
        if (rig->rival)
            disk_cut_power(rig->rival);
        fake_shelf_cut_power(&rig->shelf);
        model_cut_power(rig->model);
    }
    host_restart(&rig->host, power_cut);
}

int rig_stop(struct rig *rig)
{
    moment_t began = model_now(rig->model);

    TRACE("stop");
    int err = rig->delta ? delta_stop(rig->delta) : 0;
    if (!err)
        err = raid_stop(rig->raid);
    if (rig->host.dead)
        err = -EIO;
    else
        model_end_flush(rig->model, began, !err);
    bury(rig);
    return err;
}

void rig_crash(struct rig *rig, enum crash_kind kind)
{
    if (!rig->host.dead)
        rig->host.crash_kind = kind;
    host_crash(&rig->host);
    bury(rig);
}

/* Requests */

static int finish(struct rig *rig, const char *verb, struct range range, int err)
{
    scheduler_watch(NULL);
    if (rig->host.dead)
        return -EIO;
    TRACE("%s %lu+%lu: %s", verb, range.offset, range.size_bytes, err ? strerror(-err) : "done");
    return err;
}

static int read_checked(struct rig *rig, struct range range, uint8_t *bytes)
{
    moment_t began = model_now(rig->model);

    scheduler_watch("a read");
    int err =
        finish(rig, "read", range, device_read(rig->device, bytes, range.size_bytes, range.offset));
    if (!err)
        model_check_read(rig->model, range, bytes, began);
    return err;
}

int rig_read(struct rig *rig, struct range range)
{
    uint8_t *bytes = must_resize(NULL, range.size_bytes);
    int err = read_checked(rig, range, bytes);
    free(bytes);
    return err;
}

static int end_write(struct rig *rig, const char *verb, const struct model_write *write, int err)
{
    err = finish(rig, verb, write->range, err);
    if (!rig->host.dead)
        model_end_write(rig->model, write, !err);
    return err;
}

int rig_write(struct rig *rig, struct range range)
{
    if (rig->host.dead)
        return -EIO;

    uint8_t *bytes = must_resize(NULL, range.size_bytes);
    struct model_write write = model_begin_write(rig->model, range, bytes);
    TRACE("write %u to %lu+%lu", write.content, range.offset, range.size_bytes);
    scheduler_watch("a write");
    int err = device_write(rig->device, bytes, range.size_bytes, range.offset);
    free(bytes);
    return end_write(rig, "write", &write, err);
}

/* However old the base, a patch that succeeds must give what the RAID holds. */
static void check_patch(struct rig *rig, uint64_t block, const uint8_t *current)
{
    uint8_t patched[BLOCK_BYTES];

    memcpy(patched, rig->bases + block * BLOCK_BYTES, BLOCK_BYTES);
    if (rig->has_base[block] && !delta_patch(rig->delta, block, patched) && !rig->host.dead)
        REQUIRE(memcmp(patched, current, BLOCK_BYTES) == 0, "block %lu is patched wrongly", block);
}

static void keep_base(struct rig *rig, uint64_t block, const uint8_t *current, const uint8_t *data)
{
    uint8_t *base = rig->bases + block * BLOCK_BYTES;

    if (!rig->has_base[block] || !delta_applies(rig->delta, block, base))
        memcpy(base, delta_applies(rig->delta, block, current) ? current : data, BLOCK_BYTES);
    rig->has_base[block] = true;
}

int rig_change(struct rig *rig, struct range range)
{
    uint64_t block = range.offset / BLOCK_BYTES;
    uint8_t current[BLOCK_BYTES];
    uint8_t data[BLOCK_BYTES];

    int err = read_checked(rig, (struct range){block * BLOCK_BYTES, BLOCK_BYTES}, current);
    if (err)
        return err;
    check_patch(rig, block, current);
    if (rig->host.dead)
        return -EIO;

    memcpy(data, current, BLOCK_BYTES);
    struct model_write write =
        model_begin_write(rig->model, range, data + range.offset % BLOCK_BYTES);
    TRACE("change %u to %lu+%lu (block %lu)", write.content, range.offset, range.size_bytes, block);
    scheduler_watch("a deferred write");
    err = end_write(rig, "change", &write, delta_write(rig->delta, block, current, data));
    if (!err)
        keep_base(rig, block, current, data);
    return err;
}

static bool has_stranded_writes(const struct rig *rig)
{
    for (uint32_t i = 0; i < rig->shape.members; i++) {
        if (rig->disks[i]->faults.down && rig->disks[i]->unflushed_count)
            return rig->raid->absent_may_return;
    }
    return false;
}

int rig_flush(struct rig *rig)
{
    moment_t began = model_now(rig->model);

    scheduler_watch("a flush");
    int err = finish(rig, "flush", (struct range){0}, device_flush(rig->device));
    if (rig->host.dead)
        return err;
    if (err && has_stranded_writes(rig))
        model_strand_unflushed(rig->model);
    model_end_flush(rig->model, began, !err);
    return err;
}

/* Lost ranges */

struct ranges {
    struct range *items;
    size_t count;
};

static void note_range(void *context, uint64_t offset, uint64_t size_bytes)
{
    struct ranges *ranges = context;
    ranges->items = must_resize(ranges->items, (ranges->count + 1) * sizeof(*ranges->items));
    ranges->items[ranges->count++] = (struct range){offset, size_bytes};
}

static bool touches(const struct ranges *ranges, struct range range)
{
    for (const struct range *item = ranges->items; item && item < ranges->items + ranges->count;
         item++) {
        if (item->offset < range.offset + range.size_bytes &&
            range.offset < item->offset + item->size_bytes)
            return true;
    }
    return false;
}

uint64_t rig_read_all(struct rig *rig)
{
    struct ranges lost = {0};
    uint64_t failures = 0;

    if (!rig_read(rig, (struct range){0, rig->size_bytes}))
        return 0;
    int err = raid_list_lost(rig->raid, note_range, &lost);
    for (uint64_t offset = 0; offset < rig->size_bytes && !rig->host.dead; offset += BLOCK_BYTES) {
        struct range range = {offset, BLOCK_BYTES};
        bool failed = rig_read(rig, range);

        failures += failed;
        REQUIRE(rig->host.dead || err || failed == touches(&lost, range),
                "block %lu %s, but the list of lost ranges says otherwise", offset / BLOCK_BYTES,
                failed ? "fails" : "reads");
    }
    free(lost.items);
    return failures;
}

static int accept_lost(struct rig *rig, const struct ranges *lost)
{
    struct model_write *writes = must_allocate((lost->count + 1) * sizeof(*writes));

    for (size_t i = 0; i < lost->count; i++)
        writes[i] = model_begin_fill(rig->model, lost->items[i], CONTENT_ZEROS);
    int err = raid_accept_lost(rig->raid, NULL);
    for (size_t i = 0; i < lost->count; i++)
        end_write(rig, "accept", &writes[i], err);
    free(writes);
    return err;
}

int rig_overwrite_lost(struct rig *rig, bool accept)
{
    struct ranges lost = {0};
    int err = raid_list_lost(rig->raid, note_range, &lost);

    if (!err && accept && !rig->host.dead)
        err = accept_lost(rig, &lost);
    for (size_t i = 0; !err && !accept && i < lost.count; i++)
        err = rig_write(rig, lost.items[i]);
    free(lost.items);
    return err;
}

/* Administration */

int rig_replace(struct rig *rig, uint32_t index, struct error *error)
{
    char name[MEMBER_NAME_BYTES];
    struct disk *blank = rig_new_disk(rig);

    (void)snprintf(name, sizeof(name), "member%u", index % RAID_MAX_MEMBERS);
    TRACE("replace %s (%s) with %s", name, rig->disks[index]->name, blank->name);
    scheduler_watch("replace");
    int err = raid_replace(rig->raid, name, &blank->device, NULL, error);
    scheduler_watch(NULL);

    struct disk *former = rig->disks[index];
    if (!err) {
        rig->disks[index] = blank;
        /* Until a write has succeeded, the headers may still name the former disk. */
        disk_destroy(rig->rival);
        rig->rival = former;
    } else {
        disk_destroy(blank);
    }
    return rig->host.dead ? -EIO : err;
}

void rig_settle(struct rig *rig)
{
    for (int rests = 0; rests < 4 && !rig->host.dead;) {
        bool worked = raid_step(rig->raid);
        worked |= rig->delta && delta_step(rig->delta, true);
        rests = worked ? 0 : rests + 1;
        if (!worked)
            scheduler_sleep(NS_PER_S);
    }
}

struct raid_status rig_status(struct rig *rig)
{
    struct raid_status status;
    raid_status(rig->raid, &status);
    return status;
}
