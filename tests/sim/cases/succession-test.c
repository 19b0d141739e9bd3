/* Members and owners that come and go at an awkward moment. */
#include <errno.h>

#include "redundancy/array.h"
#include "tests/sim/cases/steps.h"

static const struct range data = {64 * KIB, 144 * KIB};
static const struct range elsewhere = {512 * KIB, BLOCK_BYTES};

static void take_out(struct world *world, uint32_t slot)
{
    lose_disk(world, slot);
    write_and_flush(world->volumes, elsewhere);
}

static struct array *take_over_from_another_host(struct world *world)
{
    struct device *ssds[] = {&world->slots[0].disk->device, &world->slots[1].disk->device};
    struct array_setup setup = {
        .runtime = scheduler_runtime(), .ssds = ssds, .ssd_count = 2, .owner = world->host.owner};
    struct array_past past;
    struct array *array;

    setup.owner.boot.bytes[0] ^= 1;
    assert_int_equal(array_open(&setup, &array, &past, NULL), 0);
    assert_int_equal(array_take_ownership(array, NULL), 0);
    return array;
}

static void an_owner_that_was_cut_off_leaves_the_nodes_to_its_successor(void **state)
{
    struct shape shape = lazy_shape(2);
    struct world *world = build(&shape);

    (void)state;
    EACH_SLOT (slot, world)
        slot->disk->device.remote = true;
    run_first_start(world);
    settle(world);
    world->past_tolerance = true;
    EACH_SLOT (slot, world)
        slot->disk->faults = (struct disk_faults){.down = true, .hangs = true};
    scheduler_sleep(4 * NS_PER_S);
    engine_step(world->engine, JOB_COMMIT);
    write_and_flush(world->volumes, elsewhere);
    assert_true(status_of(world).passing_through);

    EACH_SLOT (slot, world)
        slot->disk->faults = (struct disk_faults){0};
    struct array *successor = take_over_from_another_host(world);
    uint64_t changes = world->slots[0].disk->changes + world->slots[1].disk->changes;
    for (int i = 0; i < 4; i++)
        engine_step(world->engine, JOB_DESTAGE);
    assert_int_equal(world->slots[0].disk->changes + world->slots[1].disk->changes, changes);
    assert_int_equal(request_write(world->volumes, elsewhere), -EIO);
    assert_int_equal(array_renew_lease(successor), 0);
    array_free(successor);
    world_destroy(world);
}

static void an_ssd_that_drops_out_of_a_scrub_leaves_the_parity_right(void **state)
{
    (void)state;
    for (uint32_t victim = 0; victim < 5; victim++) {
        struct shape shape = lazy_shape(5);
        shape.options.classes[CLASS_DIRTY] = (struct protection){1, 2};
        struct world *world = serve_with_sealed(&shape, data);

        /* Parity covers the rows of old versions too, and nothing can verify those. */
        for (uint64_t at = 0; at < data.size_bytes; at += 4 * BLOCK_BYTES)
            write_and_flush(world->volumes, (struct range){data.offset + at, BLOCK_BYTES});
        assert_true(member_scrub(world));
        settle(world);

        lose_disk(world, victim);
        assert_true(member_scrub(world));
        assert_int_equal(status_of(world).repaired_blocks, 0);
        assert_true(member_bring_back(world, &world->slots[victim]));
        assert_true(member_wait_whole(world));
        lose_disk(world, (victim + 1) % 5);
        lose_disk(world, (victim + 2) % 5);
        assert_int_equal(read_blocks(world->volumes, data), 0);
        world_destroy(world);
    }
}

static void the_missing_summary_of_an_empty_strip_is_no_damage(void **state)
{
    struct shape shape = lazy_shape(5);

    (void)state;
    shape.options.classes[CLASS_DIRTY] = (struct protection){1, 2};

    /* The last block opens a second strip, which the cut leaves open. */
    struct world *world = serve(&shape);
    write_and_flush(world->volumes, (struct range){0, 4 * BLOCK_BYTES});
    assert_int_equal(request_trim(world->volumes, (struct range){3 * BLOCK_BYTES, BLOCK_BYTES}), 0);
    assert_int_equal(request_flush(world->volumes), 0);
    cut_power(world);
    world_start(world);
    settle(world);
    assert_int_equal(status_of(world).repaired_blocks, 0);
    world_destroy(world);
}

static void an_ssd_that_returns_is_verified_while_another_stays_away(void **state)
{
    struct world *world = serve_lazy(4);

    (void)state;
    /* The last block opens a second strip, which is left with no block and no chunk. */
    tag_range(world->volumes, (struct range){0, 4 * BLOCK_BYTES}, CLASS_METADATA);
    write_and_flush(world->volumes, (struct range){0, 4 * BLOCK_BYTES});
    lose_disk(world, 0);
    take_out(world, 1);
    assert_int_equal(request_trim(world->volumes, (struct range){3 * BLOCK_BYTES, BLOCK_BYTES}), 0);
    settle(world);

    assert_true(member_bring_back(world, &world->slots[1]));
    assert_true(member_wait_whole(world));
    assert_int_equal(status_of(world).classes[CLASS_METADATA].tolerated_failures, 2);
    world_destroy(world);
}

static void remove_mends_the_copy_that_stays(void **state)
{
    struct shape shape = lazy_shape(2);
    struct world *world = serve_with_sealed(&shape, data);
    struct disk *disk = world->slots[0].disk;
    uint64_t chunks_offset = JOURNAL_OFFSET + status_of(world).journal_bytes;

    (void)state;
    world->slots[0].harmed = true;
    disk_corrupt(disk, disk->device.size_bytes - chunks_offset, chunks_offset);
    assert_true(member_remove(world, "ssd1", &world->slots[1]));
    assert_int_equal(read_blocks(world->volumes, data), 0);
    world_destroy(world);
}

/* The operator does not wait for the replacement of ssd0, which fails before it is empty. */
static struct slot *replace_ssd0_and_lose_it(struct world *world)
{
    struct slot *heir = world_new_ssd(world, world->shape.ssd_bytes[0]);
    struct cancel cancel = {.cancelled = true};

    assert_int_equal(engine_replace(world->engine, "ssd0", &heir->disk->device, &cancel, NULL),
                     -EINPROGRESS);
    take_out(world, 0);
    return heir;
}

static void no_spare_is_taken_for_an_ssd_that_has_been_replaced(void **state)
{
    struct shape shape = lazy_shape(2);
    struct world *world = serve_with_sealed(&shape, data);

    (void)state;
    assert_true(member_add_spare(world));
    struct slot *heir = replace_ssd0_and_lose_it(world);
    settle(world);
    assert_int_equal(status_of(world).member_count, 2);
    assert_true(heir->in_use);
    world_destroy(world);
}

static void a_replaced_ssd_that_returns_goes_on_leaving(void **state)
{
    struct shape shape = lazy_shape(2);
    struct world *world = serve_with_sealed(&shape, data);
    struct slot *heir = replace_ssd0_and_lose_it(world);

    (void)state;
    assert_true(member_bring_back(world, &world->slots[0]));
    settle(world);
    assert_int_equal(status_of(world).member_count, 2);
    assert_true(heir->in_use);
    assert_int_equal(read_blocks(world->volumes, data), 0);
    world_destroy(world);
}

static void status_lists_the_old_one_of_two_namesakes_first(void **state)
{
    struct shape shape = lazy_shape(2);
    struct world *world = serve_with_sealed(&shape, data);
    struct cancel cancel = {.cancelled = true};

    (void)state;
    /* The second newcomer gets the place in the table that this frees. */
    assert_true(member_replace(world, "ssd0", &world->slots[0]));
    struct slot *heir = world_new_ssd(world, shape.ssd_bytes[0]);
    assert_int_equal(engine_replace(world->engine, "ssd1", &heir->disk->device, &cancel, NULL),
                     -EINPROGRESS);

    struct engine_status status = status_of(world);
    assert_ptr_equal(status.members[1].device, &world->slots[1].disk->device);
    assert_ptr_equal(status.members[2].device, &heir->disk->device);
    world_destroy(world);
}

static void read_data(void *world)
{
    assert_int_equal(read_blocks(((struct world *)world)->volumes, data), 0);
}

static void remove_ssd0(void *world)
{
    assert_true(member_remove(world, "ssd0", NULL));
}

static void flushes_go_on_while_remove_waits_for_a_stuck_request(void **state)
{
    struct shape shape = lazy_shape(2);
    struct world *world = serve_with_sealed(&shape, data);
    struct task_group tasks = {0};

    (void)state;
    world->slots[1].disk->latency_ns = world->slots[0].disk->latency_ns;
    world->slots[0].disk->next_stall_ns = 60 * NS_PER_S;
    scheduler_spawn(&tasks, "reader", read_data, world);
    scheduler_sleep(NS_PER_S);
    take_out(world, 0);
    scheduler_spawn(&tasks, "remove", remove_ssd0, world);
    scheduler_sleep(NS_PER_S);

    write_and_flush(world->volumes, elsewhere);
    assert_int_equal(tasks.running, 2);
    scheduler_join(&tasks);
    world_destroy(world);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_owner_that_was_cut_off_leaves_the_nodes_to_its_successor),
        cmocka_unit_test(an_ssd_that_drops_out_of_a_scrub_leaves_the_parity_right),
        cmocka_unit_test(the_missing_summary_of_an_empty_strip_is_no_damage),
        cmocka_unit_test(an_ssd_that_returns_is_verified_while_another_stays_away),
        cmocka_unit_test(remove_mends_the_copy_that_stays),
        cmocka_unit_test(no_spare_is_taken_for_an_ssd_that_has_been_replaced),
        cmocka_unit_test(a_replaced_ssd_that_returns_goes_on_leaving),
        cmocka_unit_test(status_lists_the_old_one_of_two_namesakes_first),
        cmocka_unit_test(flushes_go_on_while_remove_waits_for_a_stuck_request),
    };

    cases_start(argc, argv);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
