/* How a drain shares the machine with clients. */
#include "tests/sim/cases/steps.h"

enum {
    DIRTY_BLOCKS = 1024,
    SHORT_BLOCKS = 16,
};

#define FAST_NS (50 * NS_PER_US)
#define SLOW_NS (15 * NS_PER_MS)

static const struct range data = {0, DIRTY_BLOCKS *BLOCK_BYTES};

struct reader {
    struct world_volume *volume;
    bool stopping;
};

static void read_hits(void *argument)
{
    const struct reader *reader = argument;

    while (!reader->stopping) {
        assert_int_equal(read_blocks(reader->volume, (struct range){0, BLOCK_BYTES}), 0);
        scheduler_sleep(NS_PER_MS);
    }
}

static struct world *serve_dirty(uint64_t backend_latency_ns)
{
    struct shape shape = lazy_shape(2);

    shape.ssd_bytes[0] = shape.ssd_bytes[1] = 32 * MIB;
    shape.journal_bytes = 2 * MIB;
    shape.volumes[0].size_bytes = data.size_bytes;
    struct world *world = serve_with_sealed(&shape, data);
    world->slots[0].disk->latency_ns = world->slots[1].disk->latency_ns = FAST_NS;
    world->volumes->backend->disk->latency_ns = backend_latency_ns;
    settle(world);
    return world;
}

/* Returns how many blocks the backend got in an average write, and destroys the world. */
static uint64_t drain(struct world *world, bool beside_hits)
{
    struct reader reader = {world->volumes, !beside_hits};
    struct task_group group = {0};
    const struct disk *backend = world->volumes->backend->disk;
    uint64_t before = backend->changes;

    scheduler_spawn(&group, "reader", read_hits, &reader);
    scheduler_sleep(10 * NS_PER_MS);
    assert_true(admin_drain(world->volumes));
    reader.stopping = true;
    scheduler_join(&group);

    uint64_t writes = backend->changes - before;
    assert_int_equal(status_of(world).dirty_bytes, 0);
    world_destroy(world);
    return DIRTY_BLOCKS / writes;
}

static void beside_hits_a_fast_backend_is_drained_in_short_steps(void **state)
{
    (void)state;
    assert_int_equal(drain(serve_dirty(FAST_NS), true), SHORT_BLOCKS);
}

static void without_clients_a_drain_takes_full_steps(void **state)
{
    (void)state;
    assert_in_range(drain(serve_dirty(FAST_NS), false), MIB / BLOCK_BYTES, DIRTY_BLOCKS);
}

static void a_slow_backend_gets_large_writes_beside_hits_too(void **state)
{
    (void)state;
    assert_in_range(drain(serve_dirty(SLOW_NS), true), 4 * SHORT_BLOCKS, DIRTY_BLOCKS);
}

static void data_at_risk_does_not_give_way_to_hits(void **state)
{
    struct world *world = serve_dirty(FAST_NS);

    (void)state;
    stop(world);
    lose_disk(world, 1);
    world_start(world);
    assert_in_range(drain(world, true), 4 * SHORT_BLOCKS, DIRTY_BLOCKS);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(beside_hits_a_fast_backend_is_drained_in_short_steps),
        cmocka_unit_test(without_clients_a_drain_takes_full_steps),
        cmocka_unit_test(a_slow_backend_gets_large_writes_beside_hits_too),
        cmocka_unit_test(data_at_risk_does_not_give_way_to_hits),
    };

    cases_start(argc, argv);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
