/* Work that must not grow with what else is cached. It is counted in looks at the index. */
#include "cache-core/flash/container.h"
#include "cache-core/flash/index.h"
#include "cache-core/volume/order.h"
#include "recovery/engine-internal.h"
#include "tests/sim/cases/steps.h"

enum {
    MANY_BLOCKS = 2000,
    FEW_LOOKS = MANY_BLOCKS / 10,
};

static const struct range data = {0, MANY_BLOCKS *BLOCK_BYTES};
static const struct range first_block = {0, BLOCK_BYTES};

static uint64_t looks;

struct entry __real_index_get(const struct index *index, slot_t slot);
struct entry __wrap_index_get(const struct index *index, slot_t slot);

struct entry __wrap_index_get(const struct index *index, slot_t slot)
{
    looks++;
    return __real_index_get(index, slot);
}

static struct world *serve_large(uint32_t volume_count, enum write_mode mode)
{
    struct shape shape = large_shape(1, 64 * MIB);

    shape.volume_count = volume_count;
    for (uint32_t i = 0; i < volume_count; i++) {
        shape.volumes[i].size_bytes = data.size_bytes;
        shape.volumes[i].options.mode = mode;
    }
    return serve(&shape);
}

static uint64_t looks_to_drain_a_block(struct world_volume *volume)
{
    write_and_flush(volume, first_block);
    looks = 0;
    assert_int_equal(engine_drain(volume->handle, NULL, NULL), 0);
    assert_int_equal(volume_status_of(volume).dirty_bytes, 0);
    return looks;
}

static void a_volume_does_not_search_another_s_backlog_again_and_again(void **state)
{
    struct world *world = serve_large(2, MODE_WRITEBACK);
    struct world_volume *small = &world->volumes[1];
    struct cache *cache = world->engine->cache;

    (void)state;
    for (uint64_t offset = 0; offset < data.size_bytes; offset += 2 * BLOCK_BYTES) {
        write_blocks(world->volumes, (struct range){offset, 2 * BLOCK_BYTES});
        write_blocks(small, (struct range){offset, BLOCK_BYTES});
    }
    assert_true(admin_drain(small));
    assert_in_range(looks_to_drain_a_block(small), 1, 2 * MANY_BLOCKS);
    assert_in_range(looks_to_drain_a_block(small), 1, FEW_LOOKS);

    /* As if the backlog were that of a volume with the same bit. */
    for (container_id_t id = 0; id < containers_end(cache); id++)
        container_at(cache, id)->dirty_volumes = UINT64_MAX;
    assert_in_range(looks_to_drain_a_block(small), 1, FEW_LOOKS);
    assert_true(admin_drain(world->volumes));
    assert_int_equal(status_of(world).dirty_bytes, 0);
    world_destroy(world);
}

static struct world *pass_through_with_a_full_cache(void)
{
    struct world *world = serve_large(1, MODE_WRITETHROUGH);

    write_and_flush(world->volumes, data);
    assert_int_equal(status_of(world).cached_bytes, data.size_bytes);
    lose_disk(world, 0);
    looks = 0;
    write_and_flush(world->volumes, first_block);
    assert_in_range(looks, 0, FEW_LOOKS);
    assert_true(status_of(world).passing_through);
    return world;
}

static void no_request_waits_for_the_last_ssd_s_blocks_to_be_dropped(void **state)
{
    struct world *world = pass_through_with_a_full_cache();
    const struct range part = {MIB, MIB};

    (void)state;
    write_blocks(world->volumes, part);
    assert_int_equal(read_blocks(world->volumes, (struct range){0, 3 * MIB}), 0);
    settle(world);
    assert_int_equal(status_of(world).cached_bytes, 0);
    world_destroy(world);
}

static void they_are_dropped_before_that_ssd_joins_again(void **state)
{
    struct world *world = pass_through_with_a_full_cache();

    (void)state;
    return_disk(world, 0);
    assert_true(member_bring_back(world, world->slots));
    assert_int_equal(status_of(world).cached_bytes, 0);
    assert_int_equal(read_blocks(world->volumes, data), 0);
    cut_power(world);
    run_last_life(world);
    world_destroy(world);
}

/* Three go in for two that come out, so that the queue grows while its head is anywhere. */
static void a_long_order_keeps_every_place(void **state)
{
    struct world *world = serve_large(1, MODE_WRITEBACK);
    struct order *order = order_create(world->engine->cache);
    slot_t pushed = 0;

    (void)state;
    while (pushed < 3 * MANY_BLOCKS) {
        for (int i = 0; i < 3; i++)
            assert_int_equal(order_push(order, pushed++, 0), 0);
        order_remove(order, order_head(order) + 1);
        order_remove(order, order_head(order));
    }
    assert_int_equal(order_head(order), 2 * MANY_BLOCKS);
    for (uint32_t place = order_head(order); place != order_tail(order); place++) {
        assert_int_equal(order_slot_at(order, place), place);
        order_remove(order, place);
    }
    assert_int_equal(order_head(order), pushed);
    assert_int_equal(order_push(order, 7, 0), 0);
    assert_int_equal(order_slot_at(order, pushed), 7);
    order_free(order);
    world_destroy(world);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_volume_does_not_search_another_s_backlog_again_and_again),
        cmocka_unit_test(no_request_waits_for_the_last_ssd_s_blocks_to_be_dropped),
        cmocka_unit_test(they_are_dropped_before_that_ssd_joins_again),
        cmocka_unit_test(a_long_order_keeps_every_place),
    };

    cases_start(argc, argv);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
