/* Faults and commands that arrive while other work is under way. */
#include <stdlib.h>
#include <string.h>

#include "redundancy/superblock.h"
#include "tests/sim/cases/steps.h"
#include "tests/sim/report.h"

static const struct range data = {64 * KIB, 32 * BLOCK_BYTES};
static const struct range elsewhere = {512 * KIB, BLOCK_BYTES};

/* The last SSD stays a member while it fails reads; any other is taken out by the first. */
static void copying_forward_spares_the_blocks_of_an_ssd_that_fails_meanwhile(void **state)
{
    const struct tag tag = {.offset = data.offset,
                            .size_bytes = data.size_bytes,
                            .data_class = CLASS_METADATA,
                            .mode = TAG_UNSET,
                            .write_allocate = TAG_UNSET};

    (void)state;
    for (uint32_t ssd_count = 2; ssd_count > 0; ssd_count--) {
        struct shape shape = lazy_shape(ssd_count);
        shape.options.classes[CLASS_DIRTY] = (struct protection){1, 0};

        struct world *world = serve(&shape);
        struct disk_faults *faults = &world->slots[0].disk->faults;
        write_and_flush(world->volumes, data);
        stop(world);
        world_start(world);

        world->past_tolerance = true;
        faults->bad_bytes = shape.ssd_bytes[0];
        assert_int_equal(engine_tag(world->volumes->handle, &tag, 1, 0, NULL), 0);
        assert_int_not_equal(volume_status_of(world->volumes).lost_bytes, 0);
        faults->bad_bytes = 0;
        stop(world);

        world_start(world);
        assert_int_equal(read_blocks(world->volumes, data), 0);
        world_destroy(world);
    }
}

struct command {
    struct world_volume *volume;
    bool ended;
    int err;
};

static void run_drain(void *argument)
{
    struct command *command = argument;

    command->err = engine_drain(command->volume->handle, NULL, NULL);
    command->ended = true;
}

static void run_set_mode(void *argument)
{
    struct command *command = argument;

    command->volume->options.mode = MODE_WRITETHROUGH;
    command->err =
        engine_set_volume_options(command->volume->handle, &command->volume->options, NULL);
    command->ended = true;
}

static void a_change_of_mode_that_waits_for_a_drain_holds_no_request_up(void **state)
{
    struct world *world = serve_lazy(2);
    struct command drain = {.volume = world->volumes};
    struct command set_mode = {.volume = world->volumes};
    struct task_group commands = {0};

    (void)state;
    write_and_flush(world->volumes, data);
    world->volumes->backend->disk->latency_ns = 10 * NS_PER_S;
    scheduler_spawn(&commands, "drain", run_drain, &drain);
    scheduler_sleep(NS_PER_MS);
    scheduler_spawn(&commands, "set", run_set_mode, &set_mode);
    scheduler_sleep(NS_PER_MS);

    uint64_t start_ns = scheduler_now_ns();
    assert_int_equal(read_blocks(world->volumes, data), 0);
    write_and_flush(world->volumes, elsewhere);
    assert_in_range(scheduler_now_ns() - start_ns, 0, 100 * NS_PER_MS);
    assert_false(drain.ended);

    scheduler_join(&commands);
    assert_int_equal(drain.err, 0);
    assert_int_equal(set_mode.err, 0);
    world_destroy(world);
}

/* The only SSD fails reads, and the data has been marked as lost for it. */
static struct world *serve_in_read_outage(void)
{
    struct shape shape = lazy_shape(1);
    struct world *world = serve(&shape);

    write_and_flush(world->volumes, data);
    stop(world);
    world_start(world);
    world->past_tolerance = true;
    world->slots[0].disk->faults.bad_bytes = shape.ssd_bytes[0];
    assert_int_equal(read_blocks(world->volumes, data), data.size_bytes / BLOCK_BYTES);
    return world;
}

static void end_read_outage(struct world *world)
{
    world->slots[0].disk->faults.bad_bytes = 0;
}

static void a_drain_destages_what_an_outage_only_seemed_to_lose(void **state)
{
    struct world *world = serve_in_read_outage();

    (void)state;
    end_read_outage(world);
    assert_true(admin_drain(world->volumes));
    world_destroy(world);
}

static void accepting_a_loss_keeps_what_can_be_read_again(void **state)
{
    struct world *world = serve_in_read_outage();

    (void)state;
    end_read_outage(world);
    assert_int_equal(engine_accept_lost(world->volumes->handle, NULL), 0);
    assert_int_equal(read_blocks(world->volumes, data), 0);
    world_destroy(world);
}

static void a_drain_covers_lost_blocks_that_turn_up_during_it(void **state)
{
    struct world *world = serve_in_read_outage();
    struct world_volume *volume = world->volumes;
    struct command drain = {.volume = volume};
    struct task_group commands = {0};

    (void)state;
    /* The trim leaves the drain a slow flush to end with. */
    assert_int_equal(request_trim(volume, elsewhere), 0);
    volume->backend->disk->latency_ns = 10 * NS_PER_S;
    scheduler_spawn(&commands, "drain", run_drain, &drain);
    scheduler_sleep(100 * NS_PER_MS);
    end_read_outage(world);
    assert_int_equal(read_blocks(volume, data), 0);
    assert_false(drain.ended);

    scheduler_join(&commands);
    assert_int_equal(drain.err, 0);
    assert_int_equal(volume_status_of(volume).dirty_bytes, 0);
    world_destroy(world);
}

/* Cuts the power after a round whose records reached both SSDs, and its data only the second. */
static void tear_a_round(struct world *world, uint64_t chunks_offset)
{
    struct disk *disk = world->slots[0].disk;
    uint64_t size_bytes = disk->device.size_bytes - chunks_offset;
    uint8_t *before = must_allocate(size_bytes);

    write_and_flush(world->volumes, elsewhere);
    memcpy(before, disk->bytes + chunks_offset, size_bytes);
    write_blocks(world->volumes, elsewhere);
    assert_int_equal(engine_commit(world->engine), 0);
    cut_power(world);
    memcpy(disk->bytes + chunks_offset, before, size_bytes);
    free(before);
}

struct decay {
    struct disk *disk;
    uint64_t after_reads;
    bool called_off;
};

static void run_decay(void *argument)
{
    struct decay *decay = argument;

    while (!decay->called_off && decay->disk->reads < decay->after_reads)
        scheduler_sleep(20 * NS_PER_US);
    if (!decay->called_off)
        decay->disk->faults.bad_bytes = decay->disk->device.size_bytes;
}

static void a_torn_round_costs_no_flushed_data_whenever_its_only_copy_goes_bad(void **state)
{
    struct shape shape = lazy_shape(2);
    uint64_t chunks_offset = JOURNAL_OFFSET + shape.journal_bytes;
    bool struck = true;

    (void)state;
    for (uint64_t reads = 1; struck; reads++) {
        struct world *world = serve(&shape);
        struct disk *disk = world->slots[1].disk;
        struct task_group faults = {0};

        tear_a_round(world, chunks_offset);
        struct decay decay = {disk, disk->reads + reads, false};
        disk->faults.bad_offset = chunks_offset;
        world->slots[1].harmed = true;
        scheduler_spawn(&faults, "decay", run_decay, &decay);
        world_start(world);
        decay.called_off = true;
        scheduler_join(&faults);
        struck = disk->faults.bad_bytes != 0;
        assert_int_equal(read_blocks(world->volumes, elsewhere), 0);
        world_destroy(world);
    }
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(copying_forward_spares_the_blocks_of_an_ssd_that_fails_meanwhile),
        cmocka_unit_test(a_change_of_mode_that_waits_for_a_drain_holds_no_request_up),
        cmocka_unit_test(a_drain_destages_what_an_outage_only_seemed_to_lose),
        cmocka_unit_test(accepting_a_loss_keeps_what_can_be_read_again),
        cmocka_unit_test(a_drain_covers_lost_blocks_that_turn_up_during_it),
        cmocka_unit_test(a_torn_round_costs_no_flushed_data_whenever_its_only_copy_goes_bad),
    };

    cases_start(argc, argv);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
