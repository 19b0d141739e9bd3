/* Flash or memory runs short. */
#include <errno.h>

#include "cache-core/flash/container.h"
#include "cache-core/flash/move.h"
#include "cache-core/volume/order.h"
#include "cache-core/volume/volume-shelf.h"
#include "common/scratch.h"
#include "recovery/engine-internal.h"
#include "tests/sim/cases/steps.h"

static uint32_t pushes_left = UINT32_MAX;

int __real_order_push(struct order *order, slot_t slot, uint64_t now_ns);
int __wrap_order_push(struct order *order, slot_t slot, uint64_t now_ns);

int __wrap_order_push(struct order *order, slot_t slot, uint64_t now_ns)
{
    return pushes_left-- ? __real_order_push(order, slot, now_ns) : -ENOMEM;
}

static size_t scratch_refused_below_bytes;

struct scratch __real_scratch_take(size_t size_bytes);
struct scratch __wrap_scratch_take(size_t size_bytes);

struct scratch __wrap_scratch_take(size_t size_bytes)
{
    if (size_bytes < scratch_refused_below_bytes)
        return (struct scratch){NULL, size_bytes};
    return __real_scratch_take(size_bytes);
}

static void a_round_with_parity_needs_no_memory(void **state)
{
    struct shape shape = lazy_shape(4);
    (void)state;

    shape.options.classes[CLASS_DIRTY] = (struct protection){1, 2};
    struct world *world = serve(&shape);
    write_blocks(world->volumes, (struct range){0, 64 * KIB});
    scratch_refused_below_bytes = SIZE_MAX;
    int err = request_flush(world->volumes);
    scratch_refused_below_bytes = 0;
    assert_int_equal(err, 0);
    assert_int_equal(world->engine->cache->state, ARRAY_UP);
    cut_power(world);
    run_last_life(world);
    world_destroy(world);
}

static enum placement choose_first_rows(void *cache, const struct entry *entry)
{
    return slot_row(cache, entry->slot) == 0 ? PLACE_COLD : PLACE_NOWHERE;
}

/* The move's own buffer is larger than any that parity needs, so only the latter are refused. */
static void a_move_that_finds_no_memory_for_parity_loses_nothing(void **state)
{
    const struct range data = {0, 256 * KIB};
    struct shape shape = lazy_shape(4);
    uint32_t refusals = 0;
    (void)state;

    shape.options.classes[CLASS_DIRTY] = (struct protection){1, 2};
    struct world *world = serve_with_sealed(&shape, data);
    struct cache *cache = world->engine->cache;
    lose_disk(world, 0);
    lose_disk(world, 1);
    assert_int_equal(read_blocks(world->volumes, data), 0);

    scratch_refused_below_bytes = 64 * BLOCK_BYTES;
    cache_lock(cache);
    for (container_id_t id = 0; id < containers_end(cache); id++) {
        struct container *container = container_at(cache, id);
        if (!container_is_available(cache, container))
            continue;
        container_take(container);
        refusals += move_blocks(cache, container, false, choose_first_rows, cache) == -ENOMEM;
        container_let_go(cache, container);
    }
    cache_unlock(cache);
    scratch_refused_below_bytes = 0;

    assert_int_equal(status_of(world).lost_bytes, 0);
    assert_int_equal(read_blocks(world->volumes, data), 0);
    assert_true(refusals > 0);
    cut_power(world);
    world_destroy(world);
}

/* A restore's own buffers come from the shared store, so only those of parity are refused. */
static void a_rebuild_that_finds_no_memory_for_parity_loses_nothing(void **state)
{
    const struct range data = {0, 256 * KIB};
    struct shape shape = lazy_shape(5);
    (void)state;

    shape.options.classes[CLASS_DIRTY] = (struct protection){1, 1};
    struct world *world = serve_with_sealed(&shape, data);
    settle(world);
    lose_disk(world, 0);
    write_and_flush(world->volumes, (struct range){data.size_bytes, BLOCK_BYTES});

    scratch_refused_below_bytes = 17 * BLOCK_BYTES;
    for (int i = 0; i < 200; i++) {
        engine_step(world->engine, JOB_REPAIR);
        scheduler_sleep(100 * NS_PER_MS);
    }
    scratch_refused_below_bytes = 0;
    assert_int_equal(status_of(world).lost_bytes, 0);
    assert_true(member_wait_whole(world));
    lose_disk(world, 1);
    assert_int_equal(read_blocks(world->volumes, data), 0);
    world_destroy(world);
}

/* A move gives an unreadable block up only if every member that may have it answers. */
static void a_silent_member_has_not_answered_though_memory_is_short(void **state)
{
    struct world *world = serve_lazy(1);
    struct array *array = world->engine->cache->array;
    (void)state;

    assert_true(array_answers(array, 0));
    lose_disk(world, 0);
    scratch_refused_below_bytes = SIZE_MAX;
    bool answers = array_answers(array, 0);
    scratch_refused_below_bytes = 0;
    assert_false(answers);
    cut_power(world);
    world_destroy(world);
}

static void a_change_of_mode_that_finds_no_memory_changes_nothing(void **state)
{
    const struct range data = {0, 128 * KIB};
    struct world *world = serve_lazy(2);
    struct volume_options ordered = world->volumes->options;

    (void)state;
    write_and_flush(world->volumes, data);
    ordered.mode = MODE_ORDERED;
    pushes_left = 5;
    assert_int_equal(engine_set_volume_options(world->volumes->handle, &ordered, NULL), -ENOMEM);
    assert_int_equal(volume_status_of(world->volumes).options.mode, MODE_WRITEBACK);

    write_and_flush(world->volumes, (struct range){0, 16 * KIB});
    cut_power(world);
    run_last_life(world);
    world_destroy(world);
}

/* Each container keeps one dirty block of three, which is too many for the policy to choose it. */
static void a_large_array_of_partly_dirty_containers_is_compacted(void **state)
{
    const struct range overwritten = {0, 2 * BLOCK_BYTES};
    const struct range kept = {overwritten.size_bytes, 6000 * BLOCK_BYTES};
    struct shape shape = large_shape(1, 80 * MIB);

    (void)state;
    shape.options.dirty_limit_percent = 90;
    shape.volumes[0].size_bytes = kept.offset + kept.size_bytes;
    struct world *world = serve(&shape);

    for (uint64_t done = 0; done < kept.size_bytes; done += BLOCK_BYTES) {
        write_blocks(world->volumes, (struct range){kept.offset + done, BLOCK_BYTES});
        write_and_flush(world->volumes, overwritten);
    }
    assert_true(containers_end(world->engine->cache) > 4096);
    assert_int_equal(status_of(world).dirty_bytes, shape.volumes[0].size_bytes);
    cut_power(world);
    run_last_life(world);
    world_destroy(world);
}

static void a_round_that_publishes_needs_no_memory(void **state)
{
    struct world *world = serve_lazy(3);
    (void)state;

    write_blocks(world->volumes, (struct range){0, 64 * KIB});
    lose_disk(world, 0);
    scratch_refused_below_bytes = SIZE_MAX;
    int err = request_flush(world->volumes);
    scratch_refused_below_bytes = 0;
    assert_int_equal(err, 0);
    assert_int_equal(world->engine->cache->state, ARRAY_UP);
    cut_power(world);
    run_last_life(world);
    world_destroy(world);
}

/* A degraded RAID gives up the blocks that a lost page would have served. */
static void a_page_whose_parity_finds_no_memory_is_not_lost(void **state)
{
    const uint32_t pages = 64;
    struct shape shape = lazy_shape(4);
    uint8_t page[BLOCK_BYTES] = {0};
    uint32_t refusals = 0;
    (void)state;

    shape.options.classes[CLASS_DIRTY] = (struct protection){1, 2};
    struct world *world = serve(&shape);
    volume_shelf_init(world->volumes->handle);
    struct shelf *shelf = &world->volumes->handle->shelf;
    for (uint32_t i = 0; i < pages; i++) {
        page[0] = (uint8_t)i;
        assert_int_equal(shelf->put(shelf, i, page), 0);
    }
    assert_int_equal(shelf->commit(shelf), 0);
    lose_disk(world, 0);
    lose_disk(world, 1);

    for (uint32_t i = 0; i < pages; i++) {
        scratch_refused_below_bytes = SIZE_MAX;
        int err = shelf->get(shelf, i, page);
        scratch_refused_below_bytes = 0;
        assert_true(!err || err == -ENOMEM);
        refusals += err != 0;
        assert_int_equal(shelf->get(shelf, i, page), 0);
        assert_int_equal(page[0], i);
    }
    assert_true(refusals > 0);
    cut_power(world);
    world_destroy(world);
}

/* A put that fails suspends the deltas. */
static void putting_a_page_needs_no_memory(void **state)
{
    struct world *world = serve_lazy(2);
    struct shelf *shelf = &world->volumes->handle->shelf;
    const uint8_t page[BLOCK_BYTES] = {1};
    (void)state;

    volume_shelf_init(world->volumes->handle);
    scratch_refused_below_bytes = SIZE_MAX;
    int err = shelf->put(shelf, 0, page);
    scratch_refused_below_bytes = 0;
    assert_int_equal(err, 0);
    cut_power(world);
    world_destroy(world);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_round_with_parity_needs_no_memory),
        cmocka_unit_test(a_move_that_finds_no_memory_for_parity_loses_nothing),
        cmocka_unit_test(a_rebuild_that_finds_no_memory_for_parity_loses_nothing),
        cmocka_unit_test(a_silent_member_has_not_answered_though_memory_is_short),
        cmocka_unit_test(a_change_of_mode_that_finds_no_memory_changes_nothing),
        cmocka_unit_test(a_large_array_of_partly_dirty_containers_is_compacted),
        cmocka_unit_test(a_round_that_publishes_needs_no_memory),
        cmocka_unit_test(a_page_whose_parity_finds_no_memory_is_not_lost),
        cmocka_unit_test(putting_a_page_needs_no_memory),
    };

    cases_start(argc, argv);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
