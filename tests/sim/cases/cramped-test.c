/* An array that dirty data fills does not wear itself out looking for room. */
#include <errno.h>

#include "cache-core/journal/commit.h"
#include "cache-core/volume/volume-shelf.h"
#include "recovery/engine-internal.h"
#include "redundancy/chunks.h"
#include "tests/sim/cases/steps.h"

enum {
    FEW_ROUNDS = 8
};

static const struct range first_block = {0, BLOCK_BYTES};

enum placement __wrap_policy_keep(struct policy *policy, slot_t slot, block_key_t key);

/* As for blocks that are read all the time. */
enum placement __wrap_policy_keep(struct policy *policy, slot_t slot, block_key_t key)
{
    (void)policy;
    (void)slot;
    (void)key;
    return PLACE_HOT;
}

/* The cached block has an open container to itself. Returns how often it was copied. */
static uint64_t fill_the_array_beside_a_block(enum write_mode mode)
{
    struct shape shape = lazy_shape(3);
    const uint8_t page[BLOCK_BYTES] = {1};
    int err = 0;

    shape.volumes[0].options.mode = mode;
    struct world *world = serve(&shape);
    struct cache *cache = world->engine->cache;
    struct shelf *shelf = &world->volumes->handle->shelf;

    volume_shelf_init(world->volumes->handle);
    write_and_flush(world->volumes, first_block);
    for (uint32_t i = 0; !err; i++) {
        uint64_t round = commit_durable_round(cache);
        err = shelf->put(shelf, i, page);
        assert_in_range(commit_durable_round(cache) - round, 0, FEW_ROUNDS);
    }
    assert_int_equal(err, -ENOSPC);
    assert_int_equal(read_blocks(world->volumes, first_block), 0);

    uint64_t copied = cache->totals.copied_forward;
    cut_power(world);
    world_destroy(world);
    return copied;
}

static void a_dirty_block_is_not_copied_from_one_open_container_to_the_next(void **state)
{
    (void)state;
    assert_int_equal(fill_the_array_beside_a_block(MODE_WRITEBACK), 0);
}

static void a_block_that_the_policy_keeps_does_not_hold_a_writer_up(void **state)
{
    (void)state;
    assert_true(fill_the_array_beside_a_block(MODE_WRITETHROUGH) > 0);
}

static void a_dirty_block_in_an_open_container_is_rewritten_without_the_backend(void **state)
{
    struct shape shape = lazy_shape(3);
    const uint8_t page[BLOCK_BYTES] = {1};
    (void)state;

    shape.options.dirty_limit_percent = 90;
    struct world *world = serve(&shape);
    struct cache *cache = world->engine->cache;
    struct shelf *shelf = &world->volumes->handle->shelf;

    volume_shelf_init(world->volumes->handle);
    write_and_flush(world->volumes, first_block);
    for (uint32_t i = 0;
         !chunks_exhausted(cache->array, cache->topology.placeable, cache->limits.reserve_chunks);
         i++)
        assert_int_equal(shelf->put(shelf, i, page), 0);

    world->volumes->backend->disk->faults.down = true;
    for (int i = 0; i < 100; i++)
        write_and_flush(world->volumes, first_block);
    assert_true(cache->totals.copied_forward > 0);
    cut_power(world);
    world_destroy(world);
}

static void run_jobs(struct world *world, uint64_t duration_ns)
{
    for (uint64_t end_ns = scheduler_now_ns() + duration_ns; scheduler_now_ns() < end_ns;)
        scheduler_sleep(step_jobs(world) ? NS_PER_MS : 50 * NS_PER_MS);
}

static void a_rebuild_that_waits_for_a_dead_backend_copies_nothing(void **state)
{
    (void)state;
    for (uint32_t ssd_count = 4; ssd_count <= 6; ssd_count += 2) {
        struct shape shape = lazy_shape(ssd_count);
        shape.options.dirty_limit_percent = 90;
        shape.volumes[0].size_bytes = 8 * MIB;
        struct world *world = serve(&shape);
        const struct cache *cache = world->engine->cache;

        write_and_flush(world->volumes,
                        (struct range){0, cache->limits.dirty_blocks * 9 / 10 * BLOCK_BYTES});
        world->volumes->backend->disk->faults.down = true;
        lose_disk(world, 0);
        write_and_flush(world->volumes, first_block);
        run_jobs(world, 120 * NS_PER_S);

        uint64_t copied = cache->totals.copied_forward;
        run_jobs(world, 60 * NS_PER_S);
        assert_true(world->engine->rebuild.stalled);
        assert_int_equal(cache->totals.copied_forward, copied);
        cut_power(world);
        world_destroy(world);
    }
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_dirty_block_is_not_copied_from_one_open_container_to_the_next),
        cmocka_unit_test(a_block_that_the_policy_keeps_does_not_hold_a_writer_up),
        cmocka_unit_test(a_dirty_block_in_an_open_container_is_rewritten_without_the_backend),
        cmocka_unit_test(a_rebuild_that_waits_for_a_dead_backend_copies_nothing),
    };

    cases_start(argc, argv);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
