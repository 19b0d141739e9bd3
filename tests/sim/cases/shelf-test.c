/* The pages in which a RAID keeps its deltas on flash. */
#include <stdlib.h>
#include <string.h>

#include "recovery/engine-internal.h"
#include "redundancy/superblock.h"
#include "tests/sim/cases/steps.h"
#include "tests/sim/report.h"

static const struct range block = {0, BLOCK_BYTES};

static uint64_t chunks_offset(const struct world *world)
{
    return JOURNAL_OFFSET + world->shape.journal_bytes;
}

/* A start writes for the first time once it has accepted the last round. */
static void fail_briefly_after_the_verdict(void *argument)
{
    struct world *world = argument;
    struct disk *disk = world->slots[0].disk;

    for (uint64_t changes = disk->changes; disk->changes == changes;)
        scheduler_sleep(NS_PER_US);
    disk->faults.bad_offset = chunks_offset(world);
    disk->faults.bad_bytes = disk->device.size_bytes;
    while (disk->errors < 2)
        scheduler_sleep(NS_PER_US);
    disk->faults = (struct disk_faults){0};
}

static void a_page_that_reached_only_a_flaky_ssd_is_copied_at_the_start(void **state)
{
    struct world *world = serve_deferring(2, block);
    struct disk *torn = world->slots[1].disk;
    uint64_t size_bytes = torn->device.size_bytes - chunks_offset(world);
    uint8_t *before = must_allocate(size_bytes);
    struct task_group faults = {0};

    (void)state;
    memcpy(before, torn->bytes + chunks_offset(world), size_bytes);
    write_blocks(world->volumes, block);
    cut_power(world);
    memcpy(torn->bytes + chunks_offset(world), before, size_bytes);
    free(before);

    scheduler_spawn(&faults, "fault", fail_briefly_after_the_verdict, world);
    assert_int_equal(world_open(world, NULL), 0);
    scheduler_join(&faults);
    lose_disk(world, 0);
    assert_int_equal(world_attach(world->volumes, NULL), 0);
    assert_int_equal(volume_status_of(world->volumes).delta.deltas, 1);
    world_destroy(world);
}

static void stall_in_a_read(void *argument)
{
    struct world *world = argument;
    grace_ticket ticket = grace_enter(&world->engine->cache->grace);

    scheduler_sleep(10 * NS_PER_S);
    grace_leave(ticket);
}

static void a_slow_read_does_not_suspend_the_deltas(void **state)
{
    const uint64_t writes = 500; /* their pages fill the SSD */
    struct world *world = serve_deferring(1, block);
    struct task_group readers = {0};

    (void)state;
    scheduler_spawn(&readers, "reader", stall_in_a_read, world);
    for (uint64_t i = 0; i < writes; i++)
        write_blocks(world->volumes, block);
    scheduler_join(&readers);
    assert_int_equal(volume_status_of(world->volumes).delta.deferred_writes, writes);
    world_destroy(world);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_page_that_reached_only_a_flaky_ssd_is_copied_at_the_start),
        cmocka_unit_test(a_slow_read_does_not_suspend_the_deltas),
    };

    cases_start(argc, argv);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
