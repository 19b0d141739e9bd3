/* Remote members that drop out, go back in time, or hide a superblock. */
#include <stdlib.h>
#include <string.h>

#include "recovery/engine-internal.h"
#include "redundancy/superblock.h"
#include "tests/sim/cases/steps.h"

static const struct range data = {64 * KIB, 384 * KIB};
static const struct range later = {512 * KIB, 24 * KIB};

/* The lease keeps the jobs from ever settling. */
static void run_jobs_a_while(struct world *world)
{
    for (uint32_t rests = 0; rests < 10; rests++) {
        for (bool worked = true; worked;) {
            worked = false;
            for (enum job job = 0; job < JOB_COUNT; job++)
                worked |= engine_step(world->engine, job);
        }
        scheduler_sleep(NS_PER_S);
    }
}

static struct world *serve_on_nodes(uint32_t count)
{
    struct shape shape = lazy_shape(count);
    struct world *world = build(&shape);

    EACH_SLOT (slot, world)
        slot->disk->device.remote = true;
    run_first_start(world);
    /* So that the data keeps its copies once it is destaged. */
    tag_range(world->volumes, (struct range){0, MIB}, CLASS_DIRTY);
    write_and_flush(world->volumes, data);
    run_jobs_a_while(world);
    return world;
}

static uint8_t *take_snapshot(const struct disk *disk)
{
    uint8_t *snapshot = malloc(disk->device.size_bytes);

    assert_non_null(snapshot);
    disk_copy_after_cut(disk, snapshot);
    return snapshot;
}

static void roll_back(struct slot *slot, uint8_t *snapshot)
{
    slot->harmed = true;
    disk_cut_power(slot->disk);
    memcpy(slot->disk->bytes, snapshot, slot->disk->device.size_bytes);
    free(snapshot);
}

static void assert_node0_has_it_all(struct world *world)
{
    run_jobs_a_while(world);
    assert_int_equal(status_of(world).health, HEALTH_HEALTHY);
    for (uint32_t slot = 1; slot < world->shape.ssd_count; slot++)
        lose_disk(world, slot);
    assert_int_equal(read_blocks(world->volumes, data), 0);
    assert_int_equal(read_blocks(world->volumes, later), 0);
    assert_int_equal(volume_status_of(world->volumes).read_miss_blocks, 0);
    world_destroy(world);
}

static void a_node_that_returns_to_three_catches_up(void **state)
{
    struct world *world = serve_on_nodes(3);

    (void)state;
    lose_disk(world, 0);
    write_and_flush(world->volumes, later);
    run_jobs_a_while(world);

    uint64_t written_bytes = status_of(world).members[0].written_bytes;
    assert_true(member_bring_back(world, world->slots));
    assert_true(member_wait_whole(world));
    assert_true(status_of(world).members[0].written_bytes - written_bytes < data.size_bytes / 2);
    assert_node0_has_it_all(world);
}

static void a_node_that_is_rolled_back_while_serving_catches_up(void **state)
{
    struct world *world = serve_on_nodes(2);
    uint8_t *snapshot = take_snapshot(world->slots[0].disk);

    (void)state;
    write_and_flush(world->volumes, later);
    run_jobs_a_while(world);
    roll_back(world->slots, snapshot);
    assert_node0_has_it_all(world);
}

static struct world *roll_node0_back_while_it_is_out(void)
{
    struct world *world = serve_on_nodes(2);
    uint8_t *snapshot = take_snapshot(world->slots[0].disk);

    write_and_flush(world->volumes, later);
    run_jobs_a_while(world);
    lose_disk(world, 0);
    run_jobs_a_while(world);
    roll_back(world->slots, snapshot);
    return world;
}

static void a_node_that_returns_rolled_back_catches_up(void **state)
{
    struct world *world = roll_node0_back_while_it_is_out();

    (void)state;
    return_disk(world, 0);
    assert_node0_has_it_all(world);
}

static void a_node_that_is_back_at_a_start_but_rolled_back_catches_up(void **state)
{
    struct world *world = roll_node0_back_while_it_is_out();

    (void)state;
    stop(world);
    return_disk(world, 0);
    world_start(world);
    assert_node0_has_it_all(world);
}

static void end_read_errors_soon(void *disk)
{
    scheduler_sleep(2 * NS_PER_S);
    ((struct disk *)disk)->faults.bad_bytes = 0;
}

static void a_superblock_behind_a_read_error_is_no_rival(void **state)
{
    struct world *world = serve_on_nodes(1);
    struct disk *disk = world->slots[0].disk;
    struct task_group tasks = {0};
    uint8_t older[BLOCK_BYTES];

    (void)state;
    /* The power fails between the two copies of a renewal. */
    memcpy(older, disk->bytes, BLOCK_BYTES);
    scheduler_sleep(4 * NS_PER_S);
    engine_step(world->engine, JOB_COMMIT);
    cut_power(world);
    assert_memory_not_equal(older, disk->bytes, BLOCK_BYTES);
    memcpy(disk->bytes, older, BLOCK_BYTES);

    disk->faults.bad_offset = SUPERBLOCK_SPACING_BYTES;
    disk->faults.bad_bytes = BLOCK_BYTES;
    scheduler_spawn(&tasks, "mend", end_read_errors_soon, disk);
    world_start(world);
    scheduler_join(&tasks);
    assert_int_equal(read_blocks(world->volumes, data), 0);
    world_destroy(world);
}

static void the_lease_is_overdue_once_the_host_has_slept(void **state)
{
    struct world *world = serve_on_nodes(2);

    (void)state;
    assert_false(array_lease_due(world->engine->array, true));
    scheduler_suspend(20);
    assert_true(array_lease_due(world->engine->array, true));
    engine_step(world->engine, JOB_COMMIT);
    assert_false(array_lease_due(world->engine->array, false));
    world_destroy(world);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_node_that_returns_to_three_catches_up),
        cmocka_unit_test(a_node_that_is_rolled_back_while_serving_catches_up),
        cmocka_unit_test(a_node_that_returns_rolled_back_catches_up),
        cmocka_unit_test(a_node_that_is_back_at_a_start_but_rolled_back_catches_up),
        cmocka_unit_test(a_superblock_behind_a_read_error_is_no_rival),
        cmocka_unit_test(the_lease_is_overdue_once_the_host_has_slept),
    };

    cases_start(argc, argv);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
