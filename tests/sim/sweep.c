#include "tests/sim/sweep.h"

#include <stdio.h>
#include <string.h>

#include "common/scratch.h"
#include "tests/sim/admin.h"
#include "tests/sim/audit.h"
#include "tests/sim/dice.h"
#include "tests/sim/faults.h"
#include "tests/sim/members.h"
#include "tests/sim/report.h"
#include "tests/sim/requests.h"
#include "tests/sim/run.h"
#include "tests/sim/tolerance.h"

enum {
    WARM_UP_REQUESTS = 24,
    WORKLOAD_REQUESTS = 60,
};

struct subject {
    const char *name;
    uint32_t features;
    void (*prepare)(struct world *world); /* may be NULL */
    void (*run)(struct world *world);
    void (*check)(struct world *world); /* after the crash; NULL: run_last_life() */
};

static void make_requests(struct world *world, uint32_t count)
{
    while (count-- && !world_dead(world))
        request_random(world);
}

static void run_workload(struct world *world)
{
    world_start_jobs(world, ALL_JOBS);
    make_requests(world, WORKLOAD_REQUESTS);
}

static void cut_power(struct world *world)
{
    world_crash(world, CRASH_POWER_CUT);
    world_bury(world);
}

static void kill_process(struct world *world)
{
    world_crash(world, CRASH_KILL);
    world_bury(world);
}

static void start_and_flush(struct world *world)
{
    world_start(world);
    request_flush(world->volumes);
}

static void lose_ssd(struct world *world)
{
    struct slot *slot = &world->slots[dice_below(world->shape.ssd_count)];

    REQUIRE(tolerance_take_harm(world, slot), "the array cannot lose an SSD");
    slot->disk->faults.down = true;
}

static void outdate_ssd(struct world *world)
{
    lose_ssd(world);
    request_write(world->volumes, request_random_range(world->volumes));
    request_flush(world->volumes);
}

static void rebuild(struct world *world)
{
    request_write(world->volumes, request_random_range(world->volumes));
    request_flush(world->volumes);
    member_wait_whole(world);
}

static void bring_back(struct world *world)
{
    EACH_SLOT (slot, world) {
        if (slot->harmed)
            member_bring_back(world, slot);
    }
    member_wait_whole(world);
}

static void corrupt_ssd(struct world *world)
{
    struct slot *slot = &world->slots[dice_below(world->shape.ssd_count)];

    request_flush(world->volumes);
    REQUIRE(tolerance_take_harm(world, slot), "the array cannot lose an SSD");
    for (uint64_t at = 0; at < slot->disk->device.size_bytes; at += 7 * BLOCK_BYTES)
        disk_corrupt(slot->disk, 1, at);
}

static void scrub(struct world *world)
{
    member_scrub(world);
}

static void lose_data(struct world *world)
{
    request_flush(world->volumes);
    for (uint32_t i = 1; i < world->shape.ssd_count; i++) {
        tolerance_exceed(world, &world->slots[i]);
        world->slots[i].disk->faults.down = true;
    }
    EACH_VOLUME (volume, world)
        audit_lost(volume);
}

static void accept_lost(struct world *world)
{
    EACH_VOLUME (volume, world) {
        if (!world_dead(world))
            audit_accept_lost(volume);
    }
}

static void format(struct world *world)
{
    struct error error = {""};
    struct uuid uuid;

    world_command_done(world, "format", world_format(world, &uuid, &error), &error);
}

static void wipe_ssds(struct world *world)
{
    EACH_VOLUME (volume, world)
        admin_drain(volume);
    cut_power(world);
    EACH_SLOT (slot, world)
        memset(slot->disk->bytes, 0, slot->disk->device.size_bytes);
}

static void check_equals_backend(struct world_volume *volume)
{
    uint64_t size_bytes = volume->backend->size_bytes;
    SCRATCH_SCOPE(data, size_bytes);

    REQUIRE(device_read(engine_volume_device(volume->handle), data.bytes, size_bytes, 0) == 0 &&
                memcmp(data.bytes, volume->backend->disk->bytes, size_bytes) == 0,
            "the new array shows data that is not on the backend");
}

/* The SSDs of the old array give right data, EIO or a refusal. Those of the new one are empty. */
static void check_array_of(struct world *world, struct slot *slot, const struct uuid *old)
{
    struct member_label label;
    struct error error = {""};

    if (array_read_label(&slot->disk->device, &label, NULL) != 0)
        return;
    world->uuid = label.array;
    if (world_open(world, &error) == 0) {
        EACH_VOLUME (volume, world)
            REQUIRE(world_attach(volume, &error) == 0, "attach: %s", error.text);
        if (memcmp(&label.array, old, sizeof(*old)) == 0)
            audit_all_data(world);
        else
            check_equals_backend(world->volumes);
    }
    cut_power(world);
}

static void check_format(struct world *world)
{
    struct uuid old = world->uuid;

    world->past_tolerance = true;
    EACH_SLOT (slot, world)
        check_array_of(world, slot, &old);
}

static void replace_ssd(struct world *world)
{
    REQUIRE(tolerance_take_removal(world, &world->slots[1]), "the array cannot spare an SSD");
    member_replace(world, "ssd1", &world->slots[1]);
}

static void replace_lost_ssd(struct world *world)
{
    REQUIRE(tolerance_take_harm(world, &world->slots[1]), "the array cannot lose an SSD");
    world->slots[1].disk->faults.down = true;
    replace_ssd(world);
}

/* The replacement has happened or not: no two members keep one name. */
static void check_replacement(struct world *world)
{
    struct engine_status status;

    world_start(world);
    member_wait_whole(world);
    world_start_jobs(world, ALL_JOBS);
    scheduler_sleep(NS_PER_S);
    world_status(world, &status);
    REQUIRE(status.member_count == world->shape.ssd_count, "the array is left with %u members",
            status.member_count);
    cut_power(world);
    run_last_life(world);
}

static const struct subject subjects[] = {
    {"workload", 0, NULL, run_workload, NULL},
    {"workload-modes", FEATURE_MODES, NULL, run_workload, NULL},
    {"workload-ordered", FEATURE_ORDERED, NULL, run_workload, NULL},
    {"workload-log", FEATURE_LOG, NULL, run_workload, NULL},
    {"stop", 0, NULL, world_stop, NULL},
    {"recovery-after-cut", 0, cut_power, start_and_flush, NULL},
    {"recovery-after-kill", 0, kill_process, start_and_flush, NULL},
    {"rebuild", 0, lose_ssd, rebuild, NULL},
    {"return", 0, outdate_ssd, bring_back, NULL},
    {"repair", 0, corrupt_ssd, scrub, NULL},
    {"accept-lost", FEATURE_PAST_TOLERANCE, lose_data, accept_lost, NULL},
    {"replace-online", 0, NULL, replace_ssd, check_replacement},
    {"replace-lost", 0, NULL, replace_lost_ssd, check_replacement},
    {"format", 0, wipe_ssds, format, check_format},
    {"reformat", 0, cut_power, format, check_format},
};

static struct shape shape_for(const struct subject *subject)
{
    struct shape shape = shape_plain(subject->features & FEATURE_LOG ? 1 : 3);

    shape.features |= subject->features;
    shape.volume_count = subject->features & FEATURE_VOLUMES ? 2 : 1;
    for (uint32_t i = 0; i < shape.volume_count; i++)
        shape.volumes[i].size_bytes = 256 * KIB;
    if (subject->features & FEATURE_MODES)
        shape.volumes[0].options.mode = MODE_WRITETHROUGH;
    if (subject->features & FEATURE_ORDERED)
        shape.volumes[0].options.mode = MODE_ORDERED;
    if (subject->features & (FEATURE_MODES | FEATURE_ORDERED))
        shape.options.dirty_limit_percent = 5;
    if (subject->features & FEATURE_ADMIN)
        shape.features |= FEATURE_MODES | FEATURE_CLASSES;
    if (subject->features & FEATURE_PAST_TOLERANCE)
        shape.options.classes[CLASS_DIRTY] = (struct protection){1, 0};
    return shape;
}

/* Returns false if the subject makes fewer writes than `cut`. */
static bool crash_at(const struct subject *subject, uint64_t seed, uint64_t cut)
{
    dice_seed(seed);

    struct shape shape = shape_for(subject);
    struct world *world = world_create(&shape);

    run_first_start(world);
    make_requests(world, WARM_UP_REQUESTS);
    if (subject->prepare)
        subject->prepare(world);
    world->host.crash_kind = CRASH_POWER_CUT;
    world->host.crash_at_write = world->host.writes + cut;
    subject->run(world);

    bool crashed = world_dead(world);
    cut_power(world);
    if (world->volumes[0].in_order)
        audit_past_state(world->volumes, 0);
    (subject->check ? subject->check : run_last_life)(world);
    world_destroy(world);
    return crashed;
}

static void sweep(const char *program, const struct subject *subject, uint64_t seed,
                  uint64_t only_cut)
{
    uint64_t cut = only_cut ? only_cut : 1;

    for (;; cut++) {
        report_set_replay("%s --sweep %s --seed %lu --cut %lu --verbose", program, subject->name,
                          seed, cut);
        if (!crash_at(subject, seed, cut) || only_cut)
            break;
    }
    printf("sweep %s: %lu cuts passed\n", subject->name, only_cut ? 1 : cut);
}

bool sweep_run(const char *program, const char *name, uint64_t seed, uint64_t only_cut)
{
    bool known = false;

    for (size_t i = 0; i < COUNT_OF(subjects) + admin_command_count; i++) {
        struct subject subject;

        if (i < COUNT_OF(subjects)) {
            subject = subjects[i];
        } else {
            const struct admin_command *command = &admin_commands[i - COUNT_OF(subjects)];
            subject = (struct subject){command->name, command->features, .run = command->run};
        }
        if (strcmp(name, "all") == 0 || strcmp(name, subject.name) == 0) {
            sweep(program, &subject, seed, only_cut);
            known = true;
        }
    }
    return known;
}
