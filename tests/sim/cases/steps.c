#include "tests/sim/cases/steps.h"

#include <stdlib.h>
#include <string.h>

#include "tests/sim/dice.h"
#include "tests/sim/report.h"

#define PIECE_BYTES (16 * KIB)

static const char *program;

void cases_start(int argc, char **argv)
{
    program = argv[0];
    report_start(getenv("SIM_VERBOSE") != NULL);
    if (argc > 1)
        cmocka_set_test_filter(argv[1]);
}

struct shape lazy_shape(uint32_t ssd_count)
{
    struct shape shape = shape_plain(ssd_count);

    for (size_t i = 0; i < SHAPE_MAX_VOLUMES; i++) {
        shape.volumes[i].options.destage = DESTAGE_LAZY;
        shape.volumes[i].options.sequential_cutoff_bytes = 0;
    }
    return shape;
}

struct shape large_shape(uint32_t ssd_count, uint64_t ssd_bytes)
{
    struct shape shape = lazy_shape(ssd_count);

    for (uint32_t i = 0; i < ssd_count; i++)
        shape.ssd_bytes[i] = ssd_bytes;
    shape.journal_bytes = ssd_bytes / 16;
    return shape;
}

struct world *build(const struct shape *shape)
{
    report_set_replay("SIM_VERBOSE=1 %s", program);
    dice_seed(shape->ssd_count);
    return world_create(shape);
}

struct world *serve(const struct shape *shape)
{
    struct world *world = build(shape);

    run_first_start(world);
    return world;
}

struct world *serve_lazy(uint32_t ssd_count)
{
    struct shape shape = lazy_shape(ssd_count);

    return serve(&shape);
}

struct world *serve_with_sealed(const struct shape *shape, struct range range)
{
    struct world *world = serve(shape);

    write_and_flush(world->volumes, range);
    stop(world);
    world_start(world);
    return world;
}

struct world *serve_deferring(uint32_t ssd_count, struct range range)
{
    struct shape shape = lazy_shape(ssd_count);

    shape.features |= FEATURE_RAID;
    shape.volumes[0].options.mode = MODE_WRITETHROUGH;
    shape.volumes[0].options.delta_sync = true;
    struct world *world = serve(&shape);
    /* A drain finishes the first resync, before which nothing is deferred. */
    assert_int_equal(engine_drain(world->volumes->handle, NULL, NULL), 0);
    write_and_flush(world->volumes, range);
    return world;
}

void cut_power(struct world *world)
{
    world_crash(world, CRASH_POWER_CUT);
    world_bury(world);
}

void stop(struct world *world)
{
    world_stop(world);
    world->host.crash_kind = CRASH_POWER_CUT;
    world_bury(world);
}

bool step_jobs(struct world *world)
{
    bool worked = false;

    for (enum job job = 0; job < JOB_COUNT; job++)
        worked |= engine_step(world->engine, job);
    return worked;
}

void settle(struct world *world)
{
    scheduler_watch("settling");
    for (uint32_t idle_s = 0; idle_s < 8;) {
        bool worked = step_jobs(world);

        idle_s = worked ? 0 : idle_s + 1;
        scheduler_sleep(worked ? NS_PER_MS : NS_PER_S);
    }
    scheduler_watch(NULL);
}

void write_blocks(struct world_volume *volume, struct range range)
{
    for (uint64_t done = 0; done < range.size_bytes; done += PIECE_BYTES) {
        struct range piece = {range.offset + done, min_u64(PIECE_BYTES, range.size_bytes - done)};
        assert_int_equal(request_write(volume, piece), 0);
    }
}

void write_and_flush(struct world_volume *volume, struct range range)
{
    write_blocks(volume, range);
    assert_int_equal(request_flush(volume), 0);
}

uint64_t read_blocks(struct world_volume *volume, struct range range)
{
    uint64_t failures = 0;

    for (uint64_t done = 0; done < range.size_bytes; done += BLOCK_BYTES)
        failures += request_read(volume, (struct range){range.offset + done, BLOCK_BYTES}) != 0;
    return failures;
}

void tag_range(struct world_volume *volume, struct range range, enum data_class data_class)
{
    const struct tag tag = {.offset = range.offset,
                            .size_bytes = range.size_bytes,
                            .data_class = (uint8_t)data_class,
                            .mode = TAG_UNSET,
                            .write_allocate = TAG_UNSET};

    assert_int_equal(engine_tag(volume->handle, &tag, 1, 0, NULL), 0);
}

void lose_disk(struct world *world, uint32_t slot)
{
    TRACE("%s is down", world->slots[slot].disk->name);
    world->slots[slot].harmed = true;
    world->slots[slot].disk->faults.down = true;
}

void return_disk(struct world *world, uint32_t slot)
{
    TRACE("%s is back", world->slots[slot].disk->name);
    world->slots[slot].disk->faults.down = false;
}

void assert_open_refused(struct world *world, const char *words)
{
    uint64_t writes = world->host.writes;
    struct error error = {""};

    assert_int_not_equal(world_open(world, &error), 0);
    if (!strstr(error.text, words))
        fail_msg("\"%s\" does not say \"%s\"", error.text, words);
    assert_int_equal(world->host.writes, writes);
}

struct engine_status status_of(struct world *world)
{
    struct engine_status status;

    world_status(world, &status);
    return status;
}

struct volume_status volume_status_of(struct world_volume *volume)
{
    struct volume_status status;

    engine_volume_status(volume->handle, &status);
    return status;
}

struct range_status query_range(struct world_volume *volume, struct range range)
{
    struct range_status status;

    engine_query(volume->handle, range.size_bytes, range.offset, &status);
    return status;
}
