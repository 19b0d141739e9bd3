/* What each class survives, and the order in which it is rebuilt. */
#include "tests/sim/cases/steps.h"

#define REGION_BYTES (192 * KIB)
#define REGION_BLOCKS (REGION_BYTES / BLOCK_BYTES)

static struct range region_of(enum data_class data_class)
{
    return (struct range){data_class * REGION_BYTES, REGION_BYTES};
}

/* Classes 0 and 1 hold dirty data, and classes 2 and 3 clean. */
static struct world *serve_every_class(uint32_t ssd_count)
{
    struct shape shape = lazy_shape(ssd_count);

    shape.options.parity_budget_percent = 40;
    shape.options.dirty_limit_percent = 80;

    struct world *world = serve(&shape);
    struct world_volume *volume = world->volumes;

    tag_range(volume, region_of(CLASS_METADATA), CLASS_METADATA);
    tag_range(volume, region_of(CLASS_HOT), CLASS_HOT);
    tag_range(volume, region_of(CLASS_COLD), CLASS_COLD);
    read_blocks(volume, region_of(CLASS_HOT));
    read_blocks(volume, region_of(CLASS_COLD));
    write_and_flush(volume, region_of(CLASS_METADATA));
    write_and_flush(volume, region_of(CLASS_DIRTY));
    stop(world);
    world_start(world);
    settle(world);
    for (enum data_class data_class = 0; data_class < CLASS_COUNT; data_class++) {
        struct range_status status = query_range(volume, region_of(data_class));
        assert_int_equal(status.class_bytes[data_class], REGION_BYTES);
    }
    return world;
}

static uint64_t misses_in(struct world_volume *volume, enum data_class data_class)
{
    uint64_t before = volume_status_of(volume).read_miss_blocks;

    assert_int_equal(read_blocks(volume, region_of(data_class)), 0);
    return volume_status_of(volume).read_miss_blocks - before;
}

static void check_failed_set(uint32_t ssd_count, uint32_t failed_set, bool with_power_cut)
{
    struct world *world = serve_every_class(ssd_count);
    struct world_volume *volume = world->volumes;
    uint32_t failed = (uint32_t)__builtin_popcount(failed_set);
    bool tolerated = failed <= min_u32(2, ssd_count - 1);

    world->past_tolerance = !tolerated;
    for (uint32_t i = 0; i < ssd_count; i++) {
        if (failed_set >> i & 1)
            lose_disk(world, i);
    }
    if (with_power_cut) {
        cut_power(world);
        world_start(world);
    }

    uint64_t hot_misses = misses_in(volume, CLASS_HOT);
    uint64_t cold_misses = misses_in(volume, CLASS_COLD);
    uint64_t metadata_lost = read_blocks(volume, region_of(CLASS_METADATA));
    uint64_t dirty_lost = read_blocks(volume, region_of(CLASS_DIRTY));

    assert_int_equal(metadata_lost, failed == ssd_count ? REGION_BLOCKS : 0);
    assert_int_equal(audit_lost(volume), metadata_lost + dirty_lost);
    if (tolerated)
        assert_int_equal(dirty_lost + hot_misses, 0);
    if (failed == 1)
        assert_in_range(cold_misses, 0, REGION_BLOCKS - 1);
    if (failed == ssd_count)
        assert_int_equal(dirty_lost, REGION_BLOCKS);
    world_destroy(world);
}

static void each_class_survives_what_it_promises_for_every_set_of_failed_ssds(void **state)
{
    (void)state;
    for (uint32_t ssd_count = 2; ssd_count <= 6; ssd_count++) {
        for (uint32_t failed_set = 1; failed_set < 1U << ssd_count; failed_set++)
            check_failed_set(ssd_count, failed_set, false);
    }
}

static void the_same_holds_when_they_fail_in_a_power_cut(void **state)
{
    (void)state;
    for (uint32_t ssd_count = 2; ssd_count <= 6; ssd_count++) {
        for (uint32_t failed_set = 1; failed_set + 1 < 1U << ssd_count; failed_set++)
            check_failed_set(ssd_count, failed_set, true);
    }
}

static void rebuild_goes_class_by_class(void **state)
{
    struct world *world = serve_every_class(5);
    uint32_t classes_seen = 0;

    (void)state;
    lose_disk(world, 1);
    cut_power(world);
    world_start(world);
    assert_true(member_add(world));

    struct engine_status before = status_of(world);
    for (uint32_t step = 0; !before.whole; step++) {
        assert_in_range(step, 0, 10000);
        engine_step(world->engine, JOB_REPAIR);
        engine_step(world->engine, JOB_COMMIT);
        scheduler_sleep(10 * NS_PER_MS);

        struct engine_status after = status_of(world);
        for (size_t rebuilt = 0; rebuilt < CLASS_COUNT; rebuilt++) {
            if (after.classes[rebuilt].rebuilt_bytes == before.classes[rebuilt].rebuilt_bytes)
                continue;
            classes_seen |= 1U << rebuilt;
            for (size_t earlier = 0; earlier < rebuilt; earlier++)
                assert_int_equal(after.classes[earlier].degraded_bytes, 0);
        }
        before = after;
    }
    assert_true(classes_seen & 1U << CLASS_DIRTY && classes_seen & 1U << CLASS_HOT);
    world_destroy(world);
}

static void rebuild_takes_the_hottest_of_a_class_first(void **state)
{
    const struct range all = {0, MIB};
    const struct range hottest = {640 * KIB, 192 * KIB};
    struct shape shape = lazy_shape(6);

    (void)state;
    shape.options.parity_budget_percent = 40;
    shape.options.classes[CLASS_HOT] = (struct protection){1, 1};

    struct world *world = serve(&shape);
    struct world_volume *volume = world->volumes;

    tag_range(volume, all, CLASS_HOT);
    read_blocks(volume, all);
    settle(world);
    for (int round = 0; round < 20; round++)
        read_blocks(volume, hottest);
    lose_disk(world, 2);
    write_and_flush(volume, (struct range){0, BLOCK_BYTES});

    uint64_t hot_bytes = query_range(volume, hottest).reconstructible_bytes;
    uint64_t other_bytes = query_range(volume, all).reconstructible_bytes - hot_bytes;
    assert_true(hot_bytes > 0 && other_bytes > 2 * hot_bytes);
    for (uint32_t step = 0; query_range(volume, hottest).reconstructible_bytes; step++) {
        assert_in_range(step, 0, 10000);
        engine_step(world->engine, JOB_REPAIR);
        scheduler_sleep(10 * NS_PER_MS);
    }
    assert_true(query_range(volume, all).reconstructible_bytes > other_bytes / 2);
    world_destroy(world);
}

static void a_change_of_class_rewrites_no_data(void **state)
{
    struct world *world = serve_lazy(5);
    const struct range all = {0, 768 * KIB};

    (void)state;
    write_and_flush(world->volumes, all);
    settle(world);

    struct engine_status before = status_of(world);
    assert_true(before.classes[CLASS_DIRTY].redundancy_bytes >= 2 * all.size_bytes);
    assert_true(admin_drain(world->volumes));
    settle(world);

    struct engine_status after = status_of(world);
    assert_int_equal(after.cached_bytes, all.size_bytes);
    assert_true(after.free_bytes > before.free_bytes + all.size_bytes);
    assert_true(after.flash_written_bytes - before.flash_written_bytes < all.size_bytes);
    world_destroy(world);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_class_survives_what_it_promises_for_every_set_of_failed_ssds),
        cmocka_unit_test(the_same_holds_when_they_fail_in_a_power_cut),
        cmocka_unit_test(rebuild_goes_class_by_class),
        cmocka_unit_test(rebuild_takes_the_hottest_of_a_class_first),
        cmocka_unit_test(a_change_of_class_rewrites_no_data),
    };

    cases_start(argc, argv);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
