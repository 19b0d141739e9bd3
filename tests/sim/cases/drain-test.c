/* How a drain shares the machine with clients. */
#include "tests/sim/cases/steps.h"

enum {
    DIRTY_BLOCKS = 1024,
    SHORT_STEPS = DIRTY_BLOCKS / 16,
    FEW_STEPS = SHORT_STEPS / 4,
};

#define FAST_NS (5 * NS_PER_US)
#define SLOW_NS (15 * NS_PER_MS)
#define PAUSE_NS (200 * NS_PER_US)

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

static struct shape drain_shape(uint32_t ssd_count)
{
    struct shape shape = large_shape(ssd_count, 32 * MIB);

    shape.volumes[0].size_bytes = data.size_bytes + MIB;
    return shape;
}

static struct world *serve_dirty(struct shape shape, uint64_t backend_latency_ns)
{
    struct world *world = serve_with_sealed(&shape, data);

    for (uint32_t i = 0; i < shape.ssd_count; i++)
        world->slots[i].disk->latency_ns = FAST_NS;
    world->volumes->backend->disk->latency_ns = backend_latency_ns;
    settle(world);
    return world;
}

struct outcome {
    uint64_t writes; /* to the backend */
    uint64_t duration_ns;
};

/* Destroys the world. */
static struct outcome run(struct world *world, void (*work)(struct world_volume *volume),
                          bool beside_hits)
{
    struct reader reader = {world->volumes, !beside_hits};
    struct task_group group = {0};
    const struct disk *backend = world->volumes->backend->disk;
    uint64_t changes = backend->changes;

    scheduler_spawn(&group, "reader", read_hits, &reader);
    scheduler_sleep(10 * NS_PER_MS);
    uint64_t start_ns = scheduler_now_ns();
    work(world->volumes);
    struct outcome outcome = {backend->changes - changes, scheduler_now_ns() - start_ns};
    reader.stopping = true;
    scheduler_join(&group);

    assert_int_equal(query_range(world->volumes, data).dirty_bytes, 0);
    world_destroy(world);
    return outcome;
}

static void drain(struct world_volume *volume)
{
    assert_true(admin_drain(volume));
}

static void beside_hits_a_fast_backend_is_drained_in_short_steps(void **state)
{
    struct outcome outcome = run(serve_dirty(drain_shape(2), FAST_NS), drain, true);

    (void)state;
    assert_int_equal(outcome.writes, SHORT_STEPS);
    assert_in_range(outcome.duration_ns / SHORT_STEPS, PAUSE_NS, 2 * PAUSE_NS);
}

static void without_clients_a_drain_takes_full_steps(void **state)
{
    (void)state;
    assert_in_range(run(serve_dirty(drain_shape(2), FAST_NS), drain, false).writes, 1, FEW_STEPS);
}

static void a_slow_backend_gets_large_writes_beside_hits_too(void **state)
{
    (void)state;
    assert_in_range(run(serve_dirty(drain_shape(2), SLOW_NS), drain, true).writes, 1, FEW_STEPS);
}

static void with_an_ssd_out_a_drain_does_not_give_way(void **state)
{
    (void)state;
    for (uint32_t ssd_count = 2; ssd_count <= 5; ssd_count++) {
        struct world *world = serve_dirty(drain_shape(ssd_count), FAST_NS);

        stop(world);
        lose_disk(world, 1);
        world_start(world);
        assert_in_range(run(world, drain, true).writes, 1, FEW_STEPS);
    }
}

/* In ordered mode, a trim must follow the closed epochs to the backend. */
static void trim(struct world_volume *volume)
{
    assert_int_equal(request_trim(volume, (struct range){data.size_bytes, MIB}), 0);
}

static void a_drain_that_a_request_waits_for_does_not_give_way(void **state)
{
    struct shape shape = drain_shape(2);

    (void)state;
    shape.volumes[0].options.mode = MODE_ORDERED;
    assert_in_range(run(serve_dirty(shape, FAST_NS), trim, true).writes, 1, FEW_STEPS);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(beside_hits_a_fast_backend_is_drained_in_short_steps),
        cmocka_unit_test(without_clients_a_drain_takes_full_steps),
        cmocka_unit_test(a_slow_backend_gets_large_writes_beside_hits_too),
        cmocka_unit_test(with_an_ssd_out_a_drain_does_not_give_way),
        cmocka_unit_test(a_drain_that_a_request_waits_for_does_not_give_way),
    };

    cases_start(argc, argv);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
