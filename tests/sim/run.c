#include "tests/sim/run.h"

#include "tests/sim/admin.h"
#include "tests/sim/audit.h"
#include "tests/sim/dice.h"
#include "tests/sim/faults.h"
#include "tests/sim/members.h"
#include "tests/sim/report.h"
#include "tests/sim/requests.h"
#include "tests/sim/tolerance.h"

enum {
    MIN_LIVES = 30,
    MAX_LIVES = 200,
    SHORT_LIFE_REQUESTS = 12,
    NO_REQUEST = UINT32_MAX,
};

/* What happens in one life, by the number of the request that sets it off. */
struct life {
    struct world *world;
    uint32_t requests;
    uint32_t requests_made;
    uint32_t crash_at;
    uint32_t admin_at;
    uint32_t ssd_fault_at;
    uint32_t backend_fault_at;
    uint64_t pause_ns; /* between a client's requests */
};

static bool wants_healing(struct world *world)
{
    EACH_SLOT (slot, world) {
        if (slot->harmed || (!slot->trusted && dice_one_in(4)))
            return true;
    }
    return shape_has(&world->shape, FEATURE_SSD_FAULTS) && !world->tolerance && dice_one_in(8);
}

static void run_admin(void *argument)
{
    struct world *world = argument;

    if (dice_one_in(2) && wants_healing(world))
        fault_heal(world);
    else
        admin_run_random(world);
    while (dice_one_in(3))
        admin_run_random(world);
}

static void run_drain(void *argument)
{
    struct world *world = argument;

    scheduler_wait(world, dice_scale(20 * NS_PER_MS));
    if (!world_dead(world))
        admin_drain(world->volumes);
}

static void run_ssd_fault(void *world)
{
    do
        fault_ssd(world);
    while (dice_one_in(3) && !world_dead(world));
}

static void run_backend_fault(void *world)
{
    fault_backend(world);
}

static void arm_crash(struct host *host, uint64_t steps)
{
    if (dice_one_in(2))
        host->crash_at_step = host->steps + dice_scale(steps);
    else
        host->crash_at_write = host->writes + dice_scale(steps / 4);
}

static void set_off_events(struct life *life, uint32_t request)
{
    struct world *world = life->world;

    if (request == life->admin_at)
        scheduler_spawn(&world->workers, "admin", run_admin, world);
    if (request == life->admin_at && shape_has(&world->shape, FEATURE_ADMIN) && dice_one_in(5))
        scheduler_spawn(&world->workers, "admin2", run_drain, world);
    if (request == life->ssd_fault_at)
        scheduler_spawn(&world->workers, "fault", run_ssd_fault, world);
    if (request == life->backend_fault_at)
        scheduler_spawn(&world->workers, "fault", run_backend_fault, world);
    if (request == life->crash_at)
        arm_crash(&world->host, request == life->admin_at ? 1000 : 100);
}

static void run_client(void *argument)
{
    struct life *life = argument;
    struct world *world = life->world;

    while (life->requests_made < life->requests && !world_dead(world)) {
        set_off_events(life, life->requests_made++);
        request_random(world);
        if (!world_dead(world))
            scheduler_wait(world, dice_one_in(200) ? 5 * NS_PER_S : dice_below(life->pause_ns));
    }
}

static uint32_t maybe_at(const struct life *life, bool possible, uint32_t one_in)
{
    return possible && dice_one_in(one_in) ? dice_below(life->requests) : NO_REQUEST;
}

static uint32_t run_workload(struct world *world)
{
    static const char *const names[SHAPE_MAX_CLIENTS] = {"client0", "client1", "client2",
                                                         "client3", "client4", "client5"};
    const struct shape *shape = &world->shape;
    uint32_t most_requests = dice_one_in(2) ? SHORT_LIFE_REQUESTS : shape->max_requests;
    struct life life = {.world = world, .requests = dice_between(1, most_requests)};

    life.pause_ns = DICE_PICK(1, 100, 100, 20000) * NS_PER_US;
    life.admin_at = maybe_at(&life, true, 3);
    life.ssd_fault_at = maybe_at(&life, true, 5);
    life.backend_fault_at = maybe_at(&life, shape_has(shape, FEATURE_BACKEND_FAULTS), 4);
    life.crash_at = dice_one_in(4) ? NO_REQUEST : dice_below(life.requests);
    if (life.admin_at != NO_REQUEST && life.crash_at != NO_REQUEST)
        life.crash_at = dice_one_in(2) ? life.admin_at : NO_REQUEST;
    if (!shape_has(shape, FEATURE_KILL | FEATURE_POWER_CUT))
        life.crash_at = NO_REQUEST;

    for (uint32_t i = 0; i < shape->clients; i++)
        scheduler_spawn(&world->workers, names[i], run_client, &life);
    scheduler_join(&world->workers);
    return life.requests_made;
}

static void look_after_start(struct world *world)
{
    if (world->past_tolerance && dice_one_in(3))
        fault_recover_past_tolerance(world);
    else if (dice_one_in(40))
        audit_all_data(world);
    else if (dice_one_in(2))
        audit_recent_writes(world);
}

static void end_life(struct world *world)
{
    const struct shape *shape = &world->shape;
    bool may_crash = shape_has(shape, FEATURE_KILL | FEATURE_POWER_CUT);

    if (dice_one_in(8) && !world_dead(world))
        scheduler_wait(world, dice_scale(20 * NS_PER_S));
    if (world_dead(world))
        return;
    if (!may_crash || dice_one_in(5)) {
        if (may_crash && dice_one_in(2))
            arm_crash(&world->host, 60);
        world_stop(world);
    } else if (shape_has(shape, FEATURE_SSD_FAULTS) && shape_has(shape, FEATURE_POWER_CUT) &&
               dice_one_in(10)) {
        fault_as_claimed(world);
    } else {
        world_crash(world, world->host.crash_kind);
    }
}

static void count_work(struct world *world, struct run_totals *totals)
{
    struct engine_status status;

    world_status(world, &status);
    totals->evicted_bytes += status.evicted_bytes;
    totals->repaired_blocks += status.repaired_blocks;
    for (size_t i = 0; i < CLASS_COUNT; i++)
        totals->rebuilt_bytes += status.classes[i].rebuilt_bytes;
}

static void bury(struct world *world, struct run_totals *totals)
{
    if (!world_dead(world))
        totals->stops++;
    else if (world->host.crash_kind == CRASH_KILL)
        totals->kills++;
    else
        totals->power_cuts++;
    world_bury(world);

    EACH_VOLUME (volume, world) {
        if (volume->in_order && dice_one_in(3))
            audit_past_state(volume, 0);
    }
}

static void between_lives(struct world *world)
{
    struct world_volume *volume = &world->volumes[dice_below(world->shape.volume_count)];

    if (dice_one_in(12))
        fault_ssd(world);
    if (dice_one_in(30)) {
        volume->options = shape_random_volume_options(&world->shape);
        volume->in_order &= volume->options.mode == MODE_ORDERED;
        TRACE("%s starts with other settings", volume->name);
        shape_trace_volume_options(&volume->options);
    }
}

static void live(struct world *world, struct run_totals *totals)
{
    const struct shape *shape = &world->shape;
    bool may_kill = shape_has(shape, FEATURE_KILL);
    bool may_cut = shape_has(shape, FEATURE_POWER_CUT);

    between_lives(world);
    world->host.crash_kind =
        may_cut && !(may_kill && dice_percent(40)) ? CRASH_POWER_CUT : CRASH_KILL;
    if ((may_kill || may_cut) && dice_one_in(5))
        arm_crash(&world->host, 100);
    world_start(world);
    totals->crashes_in_recovery += world_dead(world);

    if (!world_dead(world)) {
        if (shape_has(shape, FEATURE_JOBS))
            world_start_jobs(world, dice_one_in(4) ? dice_below(ALL_JOBS) : ALL_JOBS);
        look_after_start(world);
        totals->requests += run_workload(world);
        count_work(world, totals);
        end_life(world);
    }
    bury(world, totals);
}

void run_first_start(struct world *world)
{
    struct engine_status status;

    world_start(world);
    member_wait_whole(world);
    world_status(world, &status);
    tolerance_renew(world, &status);
}

void run_last_life(struct world *world)
{
    world_start(world);
    if (world->past_tolerance)
        fault_recover_past_tolerance(world);
    audit_all_data(world);
    EACH_VOLUME (volume, world) {
        if (volume->handle && !volume->read_only)
            admin_drain(volume);
    }
    world_stop(world);
    world_bury(world);
}

void run_seed(uint64_t seed, uint32_t allowed_features, struct run_totals *totals)
{
    dice_seed(seed);

    struct shape shape = shape_random(allowed_features);
    struct world *world = world_create(&shape);

    run_first_start(world);
    world_stop(world);
    world_bury(world);
    for (uint32_t lives = dice_between(MIN_LIVES, MAX_LIVES); lives > 0; lives--)
        live(world, totals);
    run_last_life(world);
    totals->runs++;
    totals->ssd_faults += world->harms;
    world_destroy(world);
}
