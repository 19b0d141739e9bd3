/* SSDs and logs that go away, and that come back. */
#include <errno.h>
#include <string.h>

#include "tests/sim/cases/steps.h"

#define DATA_BLOCKS 32
static const struct range data = {64 * KIB, DATA_BLOCKS *BLOCK_BYTES};
static const struct range elsewhere = {512 * KIB, BLOCK_BYTES};

static struct world *serve_with_stale_ssd0(void)
{
    struct world *world = serve_lazy(2);

    write_and_flush(world->volumes, data);
    lose_disk(world, 0);
    write_and_flush(world->volumes, data);
    cut_power(world);
    return_disk(world, 0);
    return world;
}

static void a_stale_ssd_is_not_trusted_and_catches_up(void **state)
{
    struct world *world = serve_with_stale_ssd0();

    (void)state;
    world_start(world);
    assert_int_equal(read_blocks(world->volumes, data), 0);
    assert_true(member_wait_whole(world));
    lose_disk(world, 1);
    cut_power(world);
    run_last_life(world);
    world_destroy(world);
}

static void a_stale_ssd_alone_is_refused(void **state)
{
    struct world *world = serve_with_stale_ssd0();

    (void)state;
    lose_disk(world, 1);
    assert_open_refused(world, "stale");
    return_disk(world, 1);
    run_last_life(world);
    world_destroy(world);
}

static void dirty_data_comes_back_with_its_ssds(void **state)
{
    struct shape shape = lazy_shape(4);

    (void)state;
    shape.options.classes[CLASS_DIRTY] = (struct protection){1, 0};

    struct world *world = serve(&shape);
    write_and_flush(world->volumes, data);
    cut_power(world);
    world->past_tolerance = true;
    for (uint32_t i = 1; i < 4; i++)
        lose_disk(world, i);
    world_start(world);
    assert_in_range(audit_lost(world->volumes), 1, DATA_BLOCKS);
    write_and_flush(world->volumes, elsewhere);
    settle(world);
    stop(world);

    for (uint32_t i = 1; i < 4; i++)
        return_disk(world, i);
    world->past_tolerance = false;
    run_last_life(world);
    world_destroy(world);
}

static void a_lost_block_is_healed_by_writing_it(void **state)
{
    struct shape shape = lazy_shape(2);

    (void)state;
    shape.options.classes[CLASS_DIRTY] = (struct protection){1, 0};

    struct world *world = serve(&shape);
    write_and_flush(world->volumes, (struct range){0, 512 * KIB});
    world->past_tolerance = true;
    lose_disk(world, 0);
    assert_true(audit_lost(world->volumes) > 0);
    assert_int_equal(status_of(world).health, HEALTH_FAILED);
    write_and_flush(world->volumes, (struct range){0, 512 * KIB});
    assert_int_equal(audit_lost(world->volumes), 0);
    cut_power(world);
    world->past_tolerance = false;
    run_last_life(world);
    world_destroy(world);
}

static struct world *serve_until_every_ssd_fails(bool drained)
{
    struct world *world = serve_lazy(2);

    write_and_flush(world->volumes, data);
    if (drained)
        assert_true(admin_drain(world->volumes));
    /* Blocks that are still in staging would outlive the SSDs. */
    stop(world);
    world_start(world);
    world->past_tolerance = true;
    lose_disk(world, 0);
    lose_disk(world, 1);
    return world;
}

static void with_no_ssd_and_nothing_dirty_requests_pass_through(void **state)
{
    struct world *world = serve_until_every_ssd_fails(true);

    (void)state;
    assert_int_equal(read_blocks(world->volumes, data), 0);
    settle(world);
    assert_true(status_of(world).passing_through);
    write_and_flush(world->volumes, data);
    assert_int_equal(read_blocks(world->volumes, data), 0);
    cut_power(world);

    /* They still hold the blocks as they were before. */
    return_disk(world, 0);
    return_disk(world, 1);
    world->past_tolerance = false;
    run_last_life(world);
    world_destroy(world);
}

static void an_interrupted_return_never_lets_a_stale_ssd_outrank_the_other(void **state)
{
    struct world *world = serve_with_stale_ssd0();
    struct error error;

    (void)state;
    world->slots[1].harmed = true;
    world->slots[1].disk->faults.full = true;
    assert_int_not_equal(world_open(world, &error), 0);
    world->slots[1].disk->faults.full = false;

    lose_disk(world, 0);
    world_start(world);
    write_and_flush(world->volumes, data);
    cut_power(world);
    return_disk(world, 0);
    run_last_life(world);
    world_destroy(world);
}

static void the_last_ssd_is_not_removed_until_the_state_folder_knows(void **state)
{
    struct world *world = serve_until_every_ssd_fails(true);

    (void)state;
    world->host.facts_unwritable = true;
    read_blocks(world->volumes, data);
    settle(world);
    assert_int_equal(engine_remove(world->engine, "ssd0", NULL, NULL), -EIO);

    world->host.facts_unwritable = false;
    assert_int_equal(engine_remove(world->engine, "ssd0", NULL, NULL), 0);
    assert_true(status_of(world).passing_through);
    world_destroy(world);
}

static void writes_do_not_pass_through_until_the_state_folder_knows(void **state)
{
    struct world *world = serve_until_every_ssd_fails(true);
    uint64_t changes = world->volumes->backend->disk->changes;

    (void)state;
    world->host.facts_unwritable = true;
    assert_int_equal(read_blocks(world->volumes, data), 0);
    settle(world);
    assert_int_not_equal(request_write(world->volumes, data), 0);
    assert_int_equal(world->volumes->backend->disk->changes, changes);

    world->host.facts_unwritable = false;
    settle(world);
    write_and_flush(world->volumes, data);
    world_destroy(world);
}

static void with_no_ssd_and_dirty_data_writes_fail_until_the_loss_is_accepted(void **state)
{
    struct world *world = serve_until_every_ssd_fails(false);

    (void)state;
    assert_int_equal(audit_lost(world->volumes), DATA_BLOCKS);
    settle(world);
    assert_int_equal(request_write(world->volumes, elsewhere), -EIO);
    assert_true(audit_accept_lost(world->volumes));
    assert_int_equal(audit_lost(world->volumes), 0);
    write_and_flush(world->volumes, data);
    cut_power(world);

    return_disk(world, 0);
    return_disk(world, 1);
    world->past_tolerance = false;
    run_last_life(world);
    world_destroy(world);
}

static void remove_refuses_the_only_home_of_absent_dirty_data(void **state)
{
    struct shape shape = lazy_shape(2);

    (void)state;
    shape.options.classes[CLASS_DIRTY] = (struct protection){1, 0};

    struct world *world = serve(&shape);
    write_and_flush(world->volumes, (struct range){0, 512 * KIB});
    world->past_tolerance = true;
    lose_disk(world, 0);
    assert_true(audit_lost(world->volumes) > 0);
    assert_false(member_remove(world, "ssd0", &world->slots[0]));
    assert_true(member_bring_back(world, &world->slots[0]));
    assert_true(member_wait_whole(world));
    assert_int_equal(audit_lost(world->volumes), 0);
    world_destroy(world);
}

static void a_spare_takes_over_by_itself(void **state)
{
    struct world *world = serve_lazy(2);

    (void)state;
    assert_true(member_add_spare(world));
    lose_disk(world, 0);
    write_and_flush(world->volumes, data);
    settle(world);
    assert_int_equal(status_of(world).health, HEALTH_HEALTHY);
    lose_disk(world, 1);
    cut_power(world);
    run_last_life(world);
    world_destroy(world);
}

static struct world *serve_with_log(void)
{
    struct shape shape = lazy_shape(1);

    shape.features |= FEATURE_LOG;

    struct world *world = serve(&shape);
    write_and_flush(world->volumes, data);
    return world;
}

static void the_log_serves_no_hits(void **state)
{
    struct world *world = serve_with_log();
    uint64_t reads = world->slots[1].disk->reads;

    (void)state;
    for (int round = 0; round < 4; round++)
        assert_int_equal(read_blocks(world->volumes, data), 0);
    assert_int_equal(world->slots[1].disk->reads, reads);
    world_destroy(world);
}

static void dirty_data_reaches_the_backend_when_the_ssd_or_the_log_dies(void **state)
{
    (void)state;
    for (uint32_t victim = 0; victim < 2; victim++) {
        struct world *world = serve_with_log();

        lose_disk(world, victim);
        write_and_flush(world->volumes, elsewhere);
        settle(world);
        audit_drained_backend(world->volumes, model_now(world->volumes->model));

        write_and_flush(world->volumes, data);
        audit_drained_backend(world->volumes, model_now(world->volumes->model));
        world_destroy(world);
    }
}

static void the_array_starts_from_the_log_alone(void **state)
{
    struct world *world = serve_with_log();

    (void)state;
    cut_power(world);
    lose_disk(world, 0);
    run_last_life(world);
    world_destroy(world);
}

/* As on a cloud's local disk. Until a rebuild, the data's copies keep each log's place taken. */
static void the_array_starts_however_often_its_log_comes_up_blank(void **state)
{
    (void)state;
    for (int rebuilds = 0; rebuilds < 2; rebuilds++) {
        struct shape shape = lazy_shape(1);

        shape.features |= FEATURE_LOG;
        struct world *world = serve(&shape);
        struct disk *log = world->slots[1].disk;

        for (uint64_t life = 0; life < 2 * MAX_MEMBERS; life++) {
            write_and_flush(world->volumes, (struct range){life * BLOCK_BYTES, BLOCK_BYTES});
            stop(world);
            world->slots[1].harmed = true;
            memset(log->bytes, 0, log->device.size_bytes);
            world_start(world);
            if (!rebuilds)
                continue;
            assert_true(member_wait_whole(world));
            assert_int_equal(status_of(world).classes[CLASS_DIRTY].tolerated_failures, 1);
        }
        audit_all_data(world);
        world_destroy(world);
    }
}

static void a_blank_log_does_not_inherit_the_old_log_s_copies(void **state)
{
    struct world *world = serve_with_log();
    struct disk *log = world->slots[1].disk;

    (void)state;
    stop(world);
    memset(log->bytes, 0, log->device.size_bytes);
    world->slots[1].harmed = true;
    world_start(world);
    assert_true(member_wait_whole(world));
    cut_power(world);
    lose_disk(world, 0);
    run_last_life(world);
    world_destroy(world);
}

/* Returns false if the start makes fewer writes than `cut`. */
static bool cut_start_after_passing_through(uint64_t cut)
{
    struct world *world = serve_until_every_ssd_fails(true);

    write_and_flush(world->volumes, data);
    cut_power(world);
    /* A missing member makes the start raise the epoch. */
    return_disk(world, 1);
    world->host.crash_at_write = world->host.writes + cut;
    world_start(world);

    bool crashed = world_dead(world);
    cut_power(world);
    /* Attaching compares samples with the backend, which would often hide the mistake. */
    assert_int_equal(world_open(world, NULL), 0);
    assert_int_equal(status_of(world).cached_bytes, 0);
    assert_int_equal(world_attach(world->volumes, NULL), 0);
    assert_int_equal(read_blocks(world->volumes, data), 0);
    world_destroy(world);
    return crashed;
}

static void ssds_that_were_left_behind_stay_void_through_an_interrupted_start(void **state)
{
    (void)state;
    for (uint64_t cut = 1; cut_start_after_passing_through(cut); cut++)
        continue;
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_stale_ssd_is_not_trusted_and_catches_up),
        cmocka_unit_test(a_stale_ssd_alone_is_refused),
        cmocka_unit_test(dirty_data_comes_back_with_its_ssds),
        cmocka_unit_test(a_lost_block_is_healed_by_writing_it),
        cmocka_unit_test(with_no_ssd_and_nothing_dirty_requests_pass_through),
        cmocka_unit_test(an_interrupted_return_never_lets_a_stale_ssd_outrank_the_other),
        cmocka_unit_test(the_last_ssd_is_not_removed_until_the_state_folder_knows),
        cmocka_unit_test(writes_do_not_pass_through_until_the_state_folder_knows),
        cmocka_unit_test(with_no_ssd_and_dirty_data_writes_fail_until_the_loss_is_accepted),
        cmocka_unit_test(remove_refuses_the_only_home_of_absent_dirty_data),
        cmocka_unit_test(a_spare_takes_over_by_itself),
        cmocka_unit_test(ssds_that_were_left_behind_stay_void_through_an_interrupted_start),
        cmocka_unit_test(the_log_serves_no_hits),
        cmocka_unit_test(the_array_starts_however_often_its_log_comes_up_blank),
        cmocka_unit_test(a_blank_log_does_not_inherit_the_old_log_s_copies),
        cmocka_unit_test(the_array_starts_from_the_log_alone),
        cmocka_unit_test(dirty_data_reaches_the_backend_when_the_ssd_or_the_log_dies),
    };

    cases_start(argc, argv);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
