/* Backends that fail, or that are not as they were left. */
#include <errno.h>
#include <string.h>

#include "cache-core/flash/block.h"
#include "cache-core/journal/snapshot.h"
#include "cache-core/volume/volume-shelf.h"
#include "tests/sim/cases/steps.h"

static const struct range start = {0, 64 * KIB};
static const struct range data = {256 * KIB, 128 * KIB};

static struct world *serve_and_stop(enum identity_kind identity, bool dirty)
{
    struct shape shape = lazy_shape(2);

    shape.volume_count = 2;

    struct world *world = build(&shape);
    EACH_VOLUME (volume, world) {
        volume->backend->disk->identity.kind = identity;
        volume->backend->disk->identity.stamp = identity == IDENTITY_FILE;
    }
    world_start(world);
    EACH_VOLUME (volume, world) {
        read_blocks(volume, start);
        write_and_flush(volume, data);
        if (!dirty)
            assert_true(admin_drain(volume));
    }
    stop(world);
    return world;
}

static void write_bare_backend(struct world_volume *volume, struct range range)
{
    struct disk *disk = volume->backend->disk;
    struct model_write write = model_begin_write(volume->model, range, disk->bytes + range.offset);

    disk->identity.stamp += disk->identity.kind == IDENTITY_FILE;
    model_end_write(volume->model, &write, true);
    model_end_flush(volume->model, model_now(volume->model), true);
}

static void assert_attach_refused(struct world_volume *volume)
{
    struct disk *disk = volume->backend->disk;
    uint64_t changes = disk->changes;
    struct error error = {""};

    assert_int_equal(world_open(volume->world, &error), 0);
    assert_int_not_equal(world_attach(volume, &error), 0);
    assert_non_null(strstr(error.text, "dirty"));
    assert_non_null(strstr(error.text, disk->name));
    settle(volume->world);
    assert_int_equal(disk->changes, changes);
    stop(volume->world);
}

static void a_backend_changed_under_dirty_data_is_refused_with_two_ways_out(void **state)
{
    (void)state;
    for (enum backend_changed way = BACKEND_CHANGED_KEEP; way <= BACKEND_CHANGED_DISCARD; way++) {
        struct world *world = serve_and_stop(IDENTITY_SERIAL, true);
        struct world_volume *volume = world->volumes;

        write_bare_backend(volume, start);
        assert_attach_refused(volume);
        volume->options.backend_changed = way;
        if (way == BACKEND_CHANGED_DISCARD)
            write_bare_backend(volume, data);
        run_last_life(world);
        world_destroy(world);
    }
}

static void a_backend_changed_under_a_clean_cache_is_read_afresh(void **state)
{
    const struct {
        enum identity_kind identity;
        struct range change;
    } cases[] = {
        {IDENTITY_NONE, start},
        {IDENTITY_NONE, data},
        {IDENTITY_FILE, {data.offset + 9 * BLOCK_BYTES, SECTOR_BYTES}},
    };

    (void)state;
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct world *world = serve_and_stop(cases[i].identity, false);

        write_bare_backend(world->volumes, cases[i].change);
        world_start(world);
        assert_int_equal(volume_status_of(&world->volumes[0]).cached_bytes, 0);
        assert_true(volume_status_of(&world->volumes[1]).cached_bytes >= data.size_bytes);
        audit_all_data(world);
        world_destroy(world);
    }
}

static void a_shrunken_backend_is_refused_under_dirty_data(void **state)
{
    struct world *world = serve_and_stop(IDENTITY_SERIAL, true);
    struct device *device = &world->volumes->backend->disk->device;

    (void)state;
    device->size_bytes = data.offset;
    assert_attach_refused(world->volumes);
    device->size_bytes = world->volumes->backend->size_bytes;
    run_last_life(world);
    world_destroy(world);
}

static void a_resized_backend_is_served_at_its_new_size_when_nothing_is_dirty(void **state)
{
    struct world *world = serve_and_stop(IDENTITY_SERIAL, false);
    struct world_volume *volume = world->volumes;
    const uint64_t sizes[] = {data.offset + 3 * SECTOR_BYTES, volume->backend->size_bytes};

    (void)state;
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        volume->backend->disk->device.size_bytes = sizes[i];
        world_start(world);
        assert_int_equal(engine_volume_device(volume->handle)->size_bytes, sizes[i]);
        assert_int_equal(request_read(volume, (struct range){0, sizes[i]}), 0);
        stop(world);
    }
    world_destroy(world);
}

static void swap_backends(struct world *world)
{
    struct disk *first = world->volumes[0].backend->disk;

    world->volumes[0].backend->disk = world->volumes[1].backend->disk;
    world->volumes[1].backend->disk = first;
}

static void dirty_data_never_goes_to_a_swapped_backend(void **state)
{
    (void)state;
    for (enum identity_kind identity = IDENTITY_NONE; identity <= IDENTITY_ADDRESS; identity++) {
        struct world *world = serve_and_stop(identity, true);

        swap_backends(world);
        EACH_VOLUME (volume, world)
            assert_attach_refused(volume);
        swap_backends(world);
        run_last_life(world);
        world_destroy(world);
    }
}

static void a_drain_that_fails_leaves_the_data_dirty(void **state)
{
    const struct disk_faults faults[] = {{.down = true}, {.full = true}, {.flush_errors = 1}};

    (void)state;
    for (size_t i = 0; i < COUNT_OF(faults); i++) {
        struct world *world = serve_and_stop(IDENTITY_SERIAL, true);
        struct world_volume *volume = world->volumes;

        world_start(world);
        volume->backend->disk->faults = faults[i];
        assert_false(admin_drain(volume));
        assert_int_equal(volume_status_of(volume).dirty_bytes, data.size_bytes);
        assert_int_equal(read_blocks(volume, data), 0);
        assert_true(admin_drain(&world->volumes[1]));
        volume->backend->disk->faults = (struct disk_faults){0};
        cut_power(world);
        run_last_life(world);
        world_destroy(world);
    }
}

static void after_a_crash_the_cache_is_warm_and_only_dirty_data_is_dirty(void **state)
{
    struct world *world = serve_and_stop(IDENTITY_SERIAL, false);
    struct world_volume *volume = world->volumes;

    (void)state;
    world_start(world);
    write_and_flush(volume, start);
    cut_power(world);
    world_start(world);
    assert_int_equal(volume_status_of(volume).dirty_bytes, start.size_bytes);

    uint64_t reads = volume->backend->disk->reads;
    assert_int_equal(read_blocks(volume, start) + read_blocks(volume, data), 0);
    assert_int_equal(volume->backend->disk->reads, reads);
    world_destroy(world);
}

static void trimmed_data_is_never_destaged(void **state)
{
    struct world *world = serve_and_stop(IDENTITY_SERIAL, true);
    struct world_volume *volume = world->volumes;

    (void)state;
    world_start(world);
    assert_int_equal(request_trim(volume, data), 0);
    assert_true(admin_drain(volume));
    assert_int_equal(volume_status_of(volume).destaged_bytes, 0);
    assert_int_equal(volume_status_of(volume).trimmed_dirty_bytes, data.size_bytes);
    world_destroy(world);
}

static void sector_writes_and_flushes_never_wait_for_the_backend(void **state)
{
    struct world *world = serve_and_stop(IDENTITY_SERIAL, false);
    struct world_volume *volume = world->volumes;

    (void)state;
    world_start(world);
    volume->backend->disk->faults.down = true;
    write_and_flush(volume, (struct range){600 * KIB + SECTOR_BYTES, 11 * SECTOR_BYTES});
    assert_int_equal(volume->backend->disk->errors, 0);
    world_destroy(world);
}

static struct world *serve_until_an_unheard_flush_fails(void)
{
    struct world *world = serve_and_stop(IDENTITY_SERIAL, false);
    struct world_volume *volume = world->volumes;

    volume->options.mode = MODE_WRITETHROUGH;
    world_start(world);
    write_blocks(volume, start);
    volume->backend->disk->faults.flush_errors = 1;
    settle(world);
    assert_true(volume->backend->disk->errors > 0);
    volume->backend->disk->faults.flush_errors = 0;
    return world;
}

static void a_stop_reports_a_failed_flush_that_no_client_has_heard_of(void **state)
{
    struct world *world = serve_until_an_unheard_flush_fails();

    (void)state;
    assert_int_not_equal(engine_stop(world->engine), 0);
    world_destroy(world);
}

static void a_failed_flush_is_still_reported_once_after_a_kill(void **state)
{
    struct world *world = serve_until_an_unheard_flush_fails();

    (void)state;
    world_crash(world, CRASH_KILL);
    world_bury(world);
    world_start(world);
    assert_int_equal(device_flush(engine_volume_device(world->volumes->handle)), -EIO);
    assert_int_equal(device_flush(engine_volume_device(world->volumes->handle)), 0);
    world_destroy(world);
}

static uint32_t scans;

void __real_blocks_drop_if(struct cache *cache, block_filter *doomed, void *context);
void __wrap_blocks_drop_if(struct cache *cache, block_filter *doomed, void *context);

void __wrap_blocks_drop_if(struct cache *cache, block_filter *doomed, void *context)
{
    scans++;
    __real_blocks_drop_if(cache, doomed, context);
}

static void a_backend_that_fails_every_flush_costs_one_scan(void **state)
{
    struct world *world = serve_and_stop(IDENTITY_SERIAL, false);
    struct world_volume *volume = world->volumes;

    (void)state;
    volume->options.mode = MODE_WRITETHROUGH;
    world_start(world);
    write_blocks(volume, start);
    volume->backend->disk->faults.down = true;
    scans = 0;
    for (int i = 0; i < 5; i++)
        assert_int_not_equal(device_flush(engine_volume_device(volume->handle)), 0);
    assert_int_equal(scans, 1);
    assert_int_equal(query_range(volume, start).cached_bytes, 0);
    world_destroy(world);
}

static void expect_flush_to_fail(void *volume)
{
    assert_int_equal(device_flush(engine_volume_device(volume)), -EIO);
}

static void a_flush_beside_one_that_reports_a_loss_fails_too(void **state)
{
    struct world *world = serve_until_an_unheard_flush_fails();
    struct world_volume *volume = world->volumes;

    (void)state;
    write_blocks(volume, start);
    world->slots[0].disk->next_stall_ns = NS_PER_S;
    scheduler_spawn(&world->workers, "flusher", expect_flush_to_fail, volume->handle);
    scheduler_sleep(500 * NS_PER_MS);
    assert_int_equal(world->slots[0].disk->next_stall_ns, 0);
    expect_flush_to_fail(volume->handle);
    scheduler_join(&world->workers);
    assert_int_equal(device_flush(engine_volume_device(volume->handle)), 0);
    world_destroy(world);
}

static void write_start(void *volume)
{
    write_blocks(volume, (struct range){start.offset, BLOCK_BYTES});
}

static void a_loss_that_is_reported_during_a_write_fails_that_write_s_flush_too(void **state)
{
    struct world *world = serve_and_stop(IDENTITY_SERIAL, false);
    struct world_volume *volume = world->volumes;
    struct disk *disk = volume->backend->disk;

    (void)state;
    volume->options.mode = MODE_WRITETHROUGH;
    world_start(world);
    disk->next_stall_ns = NS_PER_S;
    scheduler_spawn(&world->workers, "writer", write_start, volume);
    scheduler_sleep(500 * NS_PER_MS);
    assert_int_equal(disk->next_stall_ns, 0);

    uint32_t losses = engine_volume_losses(volume->handle);
    disk->faults.flush_errors = 1;
    expect_flush_to_fail(volume->handle);
    disk->faults.flush_errors = 0;
    assert_int_not_equal(engine_volume_losses(volume->handle), losses);
    scheduler_join(&world->workers);

    expect_flush_to_fail(volume->handle);
    assert_int_equal(device_flush(engine_volume_device(volume->handle)), 0);
    world_destroy(world);
}

static void tags_and_the_shelf_have_room_when_dirty_data_has_filled_the_journal(void **state)
{
    struct shape shape = lazy_shape(1);
    static const uint8_t block[BLOCK_BYTES];

    (void)state;
    shape.ssd_bytes[0] = 32 * MIB;
    shape.chunk_bytes = 64 * KIB;
    shape.journal_bytes = 256 * KIB;
    shape.options.dirty_limit_percent = 100;

    struct world *world = serve(&shape);
    struct volume *volume = world->volumes->handle;
    volume_shelf_init(volume);
    /* Pages stand in for the data here, since nothing destages them. */
    uint32_t page = 0;
    while (snapshot_dirty_room(volume->cache))
        assert_int_equal(volume->shelf.put(&volume->shelf, page++, block), 0);
    tag_range(world->volumes, start, CLASS_HOT);
    for (uint32_t end = page + 64; page < end; page++)
        assert_int_equal(volume->shelf.put(&volume->shelf, page, block), 0);
    world_destroy(world);
}

/* What is cached from the backend's own cache would outlive it in a power cut. */
static void a_new_volume_s_backend_is_flushed_before_any_of_it_is_cached(void **state)
{
    struct shape shape = lazy_shape(1);
    struct world *world = build(&shape);
    struct disk *disk = world->volumes->backend->disk;

    (void)state;
    assert_int_equal(device_write_zeros(&disk->device, BLOCK_BYTES, 64 * KIB), 0);
    assert_true(disk->unflushed_count > 0);
    world_start(world);
    assert_int_equal(disk->unflushed_count, 0);
    world_destroy(world);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_backend_changed_under_dirty_data_is_refused_with_two_ways_out),
        cmocka_unit_test(a_backend_changed_under_a_clean_cache_is_read_afresh),
        cmocka_unit_test(a_shrunken_backend_is_refused_under_dirty_data),
        cmocka_unit_test(a_resized_backend_is_served_at_its_new_size_when_nothing_is_dirty),
        cmocka_unit_test(dirty_data_never_goes_to_a_swapped_backend),
        cmocka_unit_test(a_drain_that_fails_leaves_the_data_dirty),
        cmocka_unit_test(after_a_crash_the_cache_is_warm_and_only_dirty_data_is_dirty),
        cmocka_unit_test(a_stop_reports_a_failed_flush_that_no_client_has_heard_of),
        cmocka_unit_test(a_failed_flush_is_still_reported_once_after_a_kill),
        cmocka_unit_test(a_backend_that_fails_every_flush_costs_one_scan),
        cmocka_unit_test(a_flush_beside_one_that_reports_a_loss_fails_too),
        cmocka_unit_test(a_loss_that_is_reported_during_a_write_fails_that_write_s_flush_too),
        cmocka_unit_test(tags_and_the_shelf_have_room_when_dirty_data_has_filled_the_journal),
        cmocka_unit_test(trimmed_data_is_never_destaged),
        cmocka_unit_test(sector_writes_and_flushes_never_wait_for_the_backend),
        cmocka_unit_test(a_new_volume_s_backend_is_flushed_before_any_of_it_is_cached),
    };

    cases_start(argc, argv);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
