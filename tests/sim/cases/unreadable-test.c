/* A device that will not answer a read is not thereby empty, blank or behind. */
#include <errno.h>

#include "redundancy/superblock.h"
#include "tests/sim/cases/steps.h"
#include "tests/sim/scheduler.h"

static const struct range data = {0, 6 * BLOCK_BYTES};

static void make_unreadable(struct slot *slot, uint64_t offset, uint64_t size_bytes)
{
    slot->harmed = true;
    slot->disk->faults = (struct disk_faults){.bad_offset = offset, .bad_bytes = size_bytes};
}

static void a_parity_chunk_that_cannot_be_read_does_not_make_a_round_torn(void **state)
{
    (void)state;
    for (uint32_t first = 0; first < 4; first++) {
        struct shape shape = lazy_shape(4);

        shape.options.classes[CLASS_DIRTY] = (struct protection){1, 2};
        struct world *world = serve(&shape);
        struct slot *flaky = &world->slots[(first + 2) % 4];

        write_and_flush(world->volumes, data);
        cut_power(world);
        world->past_tolerance = true;
        lose_disk(world, first);
        lose_disk(world, (first + 1) % 4);
        make_unreadable(flaky, JOURNAL_OFFSET + shape.journal_bytes,
                        flaky->disk->device.size_bytes);
        world_start(world);
        flaky->disk->faults = (struct disk_faults){0};
        assert_int_equal(read_blocks(world->volumes, data), 0);
        world_destroy(world);
    }
}

static void a_member_whose_superblocks_cannot_be_read_is_not_erased_as_new(void **state)
{
    struct world *world = serve_lazy(3);
    struct slot *flaky = &world->slots[0];
    char name[MEMBER_NAME_BYTES];

    (void)state;
    lose_disk(world, 0);
    write_and_flush(world->volumes, data);
    make_unreadable(flaky, 0, JOURNAL_OFFSET);

    uint64_t changes = flaky->disk->changes;
    assert_int_equal(engine_add(world->engine, &flaky->disk->device, NULL, name, NULL), -EIO);
    assert_int_equal(engine_replace(world->engine, "ssd0", &flaky->disk->device, NULL, NULL), -EIO);
    assert_int_equal(flaky->disk->changes, changes);
    world_destroy(world);
}

static void a_log_whose_superblocks_cannot_be_read_is_not_erased_as_new(void **state)
{
    struct shape shape = lazy_shape(1);

    (void)state;
    shape.features |= FEATURE_LOG;
    struct world *world = serve(&shape);
    struct slot *log = &world->slots[1];

    assert_true(log->is_log);
    write_and_flush(world->volumes, data);
    cut_power(world);
    make_unreadable(log, 0, JOURNAL_OFFSET);

    uint64_t changes = log->disk->changes;
    world_start(world);
    assert_int_equal(read_blocks(world->volumes, data), 0);
    assert_int_equal(log->disk->changes, changes);
    world_destroy(world);
}

static void fail_after_one_look(void *argument)
{
    struct slot *slot = argument;

    for (uint64_t reads = slot->disk->reads; slot->disk->reads < reads + SUPERBLOCK_COPIES;)
        scheduler_sleep(NS_PER_US);
    make_unreadable(slot, 0, JOURNAL_OFFSET);
}

/* The superblocks of an encrypted array are read again once the key is open. */
static void a_log_that_fails_only_its_second_reading_is_not_erased_as_new(void **state)
{
    struct shape shape = lazy_shape(1);
    struct task_group breakers = {0};

    (void)state;
    shape.features |= FEATURE_LOG | FEATURE_ENCRYPTION;
    struct world *world = serve(&shape);
    struct slot *log = &world->slots[1];

    write_and_flush(world->volumes, data);
    cut_power(world);
    scheduler_spawn(&breakers, "breaker", fail_after_one_look, log);

    uint64_t changes = log->disk->changes;
    world_start(world);
    scheduler_join(&breakers);
    assert_int_equal(log->disk->changes, changes);
    world_destroy(world);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_parity_chunk_that_cannot_be_read_does_not_make_a_round_torn),
        cmocka_unit_test(a_member_whose_superblocks_cannot_be_read_is_not_erased_as_new),
        cmocka_unit_test(a_log_whose_superblocks_cannot_be_read_is_not_erased_as_new),
        cmocka_unit_test(a_log_that_fails_only_its_second_reading_is_not_erased_as_new),
    };

    cases_start(argc, argv);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
