/* Members that are not what the array last knew them to be. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "recovery/engine-internal.h"
#include "recovery/members.h"
#include "redundancy/chunks.h"
#include "redundancy/superblock.h"
#include "tests/sim/cases/steps.h"
#include "tests/sim/dice.h"
#include "tests/sim/scheduler.h"

static const struct range data = {64 * KIB, 128 * KIB};

static void an_ssd_restored_from_a_copy_is_verified_before_it_counts(void **state)
{
    struct world *world = serve_lazy(2);
    struct disk *disk = world->slots[0].disk;
    uint8_t *copy = malloc(disk->device.size_bytes);

    (void)state;
    assert_non_null(copy);
    write_and_flush(world->volumes, data);
    disk_copy_after_cut(disk, copy);
    write_and_flush(world->volumes, data);
    stop(world);
    memcpy(disk->bytes, copy, disk->device.size_bytes);
    free(copy);

    world_start(world);
    assert_true(member_wait_whole(world));
    lose_disk(world, 1);
    assert_int_equal(read_blocks(world->volumes, data), 0);
    world_destroy(world);
}

static void staged_writes_survive_a_kill_after_the_array_has_grown(void **state)
{
    struct world *world = serve_lazy(1);

    (void)state;
    assert_true(member_add(world));
    assert_true(member_add(world));
    write_blocks(world->volumes, (struct range){0, BLOCK_BYTES});
    world_crash(world, CRASH_KILL);
    world_bury(world);
    run_last_life(world);
    world_destroy(world);
}

static void the_last_ssd_gives_up_its_dirty_data_when_it_turns_read_only(void **state)
{
    struct world *world = serve_lazy(1);

    (void)state;
    write_and_flush(world->volumes, data);
    world->slots[0].harmed = true;
    world->slots[0].disk->faults.full = true;
    write_and_flush(world->volumes, (struct range){0, BLOCK_BYTES});
    assert_true(status_of(world).passing_through);
    assert_int_equal(status_of(world).lost_bytes, 0);
    audit_drained_backend(world->volumes, model_now(world->volumes->model));
    world_destroy(world);
}

struct reader {
    struct world_volume *volume;
    uint64_t next_offset;
    uint64_t failed_blocks;
};

static void read_data(void *argument)
{
    struct reader *reader = argument;
    struct range block = {reader->next_offset, BLOCK_BYTES};

    reader->next_offset += BLOCK_BYTES;
    uint64_t failed_blocks = read_blocks(reader->volume, block);
    reader->failed_blocks += failed_blocks;
}

static void a_block_destaged_during_a_failing_read_comes_from_the_backend(void **state)
{
    struct world *world = serve_lazy(2);
    struct disk *disk = world->slots[0].disk;
    struct reader reader = {world->volumes, data.offset, 0};
    struct task_group readers = {0};
    uint64_t latency_ns = disk->latency_ns;
    uint64_t chunks_offset = JOURNAL_OFFSET + status_of(world).journal_bytes;

    (void)state;
    write_and_flush(world->volumes, data);

    /* The readers wait at one copy, which goes bad once the drain has freed the other. */
    disk->latency_ns = 5 * NS_PER_S;
    for (int i = 0; i < 24; i++)
        scheduler_spawn(&readers, "reader", read_data, &reader);
    scheduler_sleep(50 * NS_PER_MS);
    disk->latency_ns = latency_ns;
    assert_true(admin_drain(world->volumes));
    world->slots[0].harmed = true;
    disk_corrupt(disk, disk->device.size_bytes - chunks_offset, chunks_offset);
    scheduler_join(&readers);
    assert_int_equal(reader.failed_blocks, 0);
    world_destroy(world);
}

/* Clients never get the array this full: only moves and repairs may use its last chunks. */
static void take_every_free_chunk(struct world *world)
{
    struct array *array = world->engine->array;

    while (chunks_take(array, 0, array_readable(array), 0) != NO_CHUNK)
        continue;
}

static void a_full_array_keeps_the_parity_of_staged_data_that_it_cannot_mirror(void **state)
{
    const struct range container = {0, 6 * BLOCK_BYTES};

    (void)state;
    for (uint32_t victim = 0; victim < 4; victim++) {
        struct shape shape = lazy_shape(4);

        shape.options.classes[CLASS_DIRTY] = (struct protection){1, 2};
        struct world *world = serve(&shape);
        write_blocks(world->volumes, container);
        take_every_free_chunk(world);
        lose_disk(world, victim);
        assert_int_equal(request_flush(world->volumes), 0);

        cut_power(world);
        lose_disk(world, (victim + 1) % 4);
        world_start(world);
        assert_int_equal(read_blocks(world->volumes, container), 0);
        world_destroy(world);
    }
}

static void a_stale_ssd_is_refused_after_another_has_taken_its_place(void **state)
{
    struct world *world = serve_lazy(2);

    (void)state;
    write_and_flush(world->volumes, data);
    lose_disk(world, 0);
    write_and_flush(world->volumes, data);
    assert_int_equal(engine_remove(world->engine, "ssd0", NULL, NULL), 0);
    stop(world);
    world_start(world);
    settle(world);
    assert_true(member_add(world));
    write_and_flush(world->volumes, data);
    stop(world);

    EACH_SLOT (slot, world)
        slot->disk->faults.down = slot != world->slots;
    assert_open_refused(world, "stale");
    world_destroy(world);
}

static void a_spare_waits_for_room_in_the_journal(void **state)
{
    struct shape shape = lazy_shape(3);

    (void)state;
    shape.options.classes[CLASS_DIRTY] = (struct protection){2, 0};
    shape.options.dirty_limit_percent = 90;
    shape.ssd_bytes[0] = shape.ssd_bytes[1] = shape.ssd_bytes[2] = 3 * MIB;
    shape.volumes[0].size_bytes = 2 * MIB;
    struct world *world = serve(&shape);
    struct slot *spare = world_new_ssd(world, 9 * MIB);

    assert_int_equal(engine_add_spare(world->engine, &spare->disk->device, NULL), 0);
    write_and_flush(world->volumes, (struct range){0, 2 * MIB});
    lose_disk(world, 0);
    write_and_flush(world->volumes, data);
    engine_step(world->engine, JOB_REPAIR);
    assert_int_equal(spare->disk->changes, 0);

    assert_true(admin_drain(world->volumes));
    assert_true(member_wait_whole(world));
    assert_int_equal(status_of(world).health, HEALTH_HEALTHY);
    assert_true(spare->in_use);
    world_destroy(world);
}

static void dirty_data_in_class_0_limits_what_class_1_tolerates(void **state)
{
    struct world *world = serve_lazy(1);

    (void)state;
    tag_range(world->volumes, data, CLASS_METADATA);
    write_and_flush(world->volumes, data);
    assert_true(member_add(world));
    assert_int_equal(status_of(world).classes[CLASS_DIRTY].tolerated_failures, 0);
    assert_true(member_wait_whole(world));
    assert_int_equal(status_of(world).classes[CLASS_DIRTY].tolerated_failures, 1);
    world_destroy(world);
}

static void wait_until_whole(void *world)
{
    member_wait_whole(world);
}

static void new_copies_count_only_once_the_journal_has_them(void **state)
{
    struct world *world = serve_lazy(1);

    (void)state;
    write_and_flush(world->volumes, data);
    assert_true(member_add(world));
    scheduler_spawn(&world->workers, "rebuilder", wait_until_whole, world);
    while (!status_of(world).classes[CLASS_DIRTY].tolerated_failures)
        scheduler_sleep(NS_PER_US);
    world_crash(world, CRASH_POWER_CUT);
    world_bury(world);
    lose_disk(world, 0);
    world_start(world);
    assert_int_equal(read_blocks(world->volumes, data), 0);
    world_destroy(world);
}

static void overwritten_data_limits_the_tolerance_until_the_journal_knows(void **state)
{
    struct world *world = serve_lazy(1);

    (void)state;
    write_and_flush(world->volumes, data);
    stop(world);
    world_start(world);
    assert_true(member_add(world));
    write_blocks(world->volumes, data);
    assert_int_equal(status_of(world).classes[CLASS_DIRTY].tolerated_failures, 0);
    assert_int_equal(request_flush(world->volumes), 0);
    assert_int_equal(status_of(world).classes[CLASS_DIRTY].tolerated_failures, 1);
    world_destroy(world);
}

/* The others may fail while `remove` waits for its turn to write the superblock. */
static void the_last_complete_member_is_never_retired(void **state)
{
    struct world *world = serve_lazy(2);

    (void)state;
    lose_disk(world, 0);
    write_and_flush(world->volumes, data);
    cache_lock(world->engine->cache);
    assert_int_equal(member_retire(world->engine, 1), -EBUSY);
    cache_unlock(world->engine->cache);
    cut_power(world);
    run_last_life(world);
    world_destroy(world);
}

static void serve_with(struct world *world, member_set slots)
{
    for (uint32_t slot = 0; slot < 3; slot++)
        (slots & member_bit(slot) ? return_disk : lose_disk)(world, slot);
    world_start(world);
    stop(world);
}

static void ssds_that_were_served_apart_are_refused_whichever_is_listed_first(void **state)
{
    (void)state;
    /* The order of the list is random. */
    for (uint32_t attempt = 0; attempt < 8; attempt++) {
        struct shape shape = lazy_shape(3);
        struct world *world = build(&shape);

        dice_seed(attempt);
        serve_with(world, member_bit(2));
        memset(world->host.facts, 0, sizeof(world->host.facts));
        serve_with(world, member_bit(1));
        serve_with(world, member_bit(0) | member_bit(1));
        memset(world->host.facts, 0, sizeof(world->host.facts));
        return_disk(world, 2);
        assert_open_refused(world, "each served without the other");
        world_destroy(world);
    }
}

static void an_array_that_another_host_served_last_is_not_voided(void **state)
{
    struct world *world = serve_lazy(2);

    (void)state;
    write_and_flush(world->volumes, data);
    stop(world);
    world->host.facts[0].facts.abandoned_epoch = UINT64_MAX;
    world->host.owner.host[0] ^= 1;
    assert_open_refused(world, "served it last");
    world_destroy(world);
}

/* The doubt in a member that has returned covers the round that is open then. */
static void writes_just_after_a_return_end_up_with_their_full_tolerance(void **state)
{
    struct world *world = serve_lazy(3);

    (void)state;
    lose_disk(world, 0);
    write_and_flush(world->volumes, data);
    assert_true(member_bring_back(world, &world->slots[0]));
    write_blocks(world->volumes, (struct range){0, BLOCK_BYTES});
    assert_true(member_wait_whole(world));
    assert_int_equal(status_of(world).classes[CLASS_DIRTY].tolerated_failures, 2);
    world_destroy(world);
}

static void replace_destages_what_the_new_ssd_has_no_room_for(void **state)
{
    const struct range most = {0, 2 * MIB};
    struct shape shape = lazy_shape(1);

    (void)state;
    shape.options.dirty_limit_percent = 90;
    shape.journal_bytes = MIB;
    shape.ssd_bytes[0] = 8 * MIB;
    shape.volumes[0].size_bytes = most.size_bytes;
    struct world *world = serve(&shape);
    struct slot *heir = world_new_ssd(world, 2560 * KIB);

    write_and_flush(world->volumes, most);
    assert_int_equal(status_of(world).dirty_bytes, most.size_bytes);
    assert_int_equal(engine_replace(world->engine, "ssd0", &heir->disk->device, NULL, NULL), 0);
    assert_int_equal(read_blocks(world->volumes, most), 0);
    world_destroy(world);
}

/* Each failure takes longer than the other volume's back-off, so one of them is always due. */
static void replace_gives_up_on_room_when_destage_keeps_failing(void **state)
{
    const struct range all = {0, MIB};
    struct shape shape = lazy_shape(1);

    (void)state;
    shape.options.dirty_limit_percent = 90;
    shape.journal_bytes = MIB;
    shape.ssd_bytes[0] = 8 * MIB;
    shape.volume_count = 2;
    struct world *world = serve(&shape);
    struct slot *heir = world_new_ssd(world, 2560 * KIB);

    EACH_VOLUME (volume, world) {
        write_and_flush(volume, all);
        volume->backend->disk->faults = (struct disk_faults){.down = true, .hangs = true};
        volume->backend->disk->device.timeout_ms = 20000;
    }
    scheduler_watch("replace");
    assert_int_equal(engine_replace(world->engine, "ssd0", &heir->disk->device, NULL, NULL),
                     -EINPROGRESS);
    scheduler_watch(NULL);
    world_destroy(world);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_ssd_restored_from_a_copy_is_verified_before_it_counts),
        cmocka_unit_test(staged_writes_survive_a_kill_after_the_array_has_grown),
        cmocka_unit_test(the_last_ssd_gives_up_its_dirty_data_when_it_turns_read_only),
        cmocka_unit_test(a_block_destaged_during_a_failing_read_comes_from_the_backend),
        cmocka_unit_test(a_full_array_keeps_the_parity_of_staged_data_that_it_cannot_mirror),
        cmocka_unit_test(a_stale_ssd_is_refused_after_another_has_taken_its_place),
        cmocka_unit_test(a_spare_waits_for_room_in_the_journal),
        cmocka_unit_test(dirty_data_in_class_0_limits_what_class_1_tolerates),
        cmocka_unit_test(new_copies_count_only_once_the_journal_has_them),
        cmocka_unit_test(overwritten_data_limits_the_tolerance_until_the_journal_knows),
        cmocka_unit_test(the_last_complete_member_is_never_retired),
        cmocka_unit_test(ssds_that_were_served_apart_are_refused_whichever_is_listed_first),
        cmocka_unit_test(an_array_that_another_host_served_last_is_not_voided),
        cmocka_unit_test(writes_just_after_a_return_end_up_with_their_full_tolerance),
        cmocka_unit_test(replace_destages_what_the_new_ssd_has_no_room_for),
        cmocka_unit_test(replace_gives_up_on_room_when_destage_keeps_failing),
    };

    cases_start(argc, argv);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
