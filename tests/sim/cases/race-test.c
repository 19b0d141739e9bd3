/* Requests that are slow, while the cache changes around them. */
#include "tests/sim/cases/steps.h"

static const struct range block = {0, BLOCK_BYTES};

static void read_block(void *volume)
{
    request_read(volume, block);
}

static void a_chunk_is_not_reused_while_a_read_is_in_it(void **state)
{
    struct shape shape = lazy_shape(1);

    (void)state;
    shape.options.eviction = EVICTION_LRU;
    shape.volumes[0].size_bytes = 6 * MIB;

    struct world *world = serve(&shape);
    struct world_volume *volume = world->volumes;

    read_blocks(volume, block);
    stop(world);
    world_start(world);
    world->slots[0].disk->next_stall_ns = 9 * NS_PER_S;
    scheduler_spawn(&world->workers, "reader", read_block, volume);
    scheduler_sleep(NS_PER_MS);
    read_blocks(volume, (struct range){MIB, 5 * MIB});
    scheduler_join(&world->workers);

    struct engine_status status = status_of(world);
    assert_true(status.evicted_bytes > 0);
    assert_int_equal(status.members[0].checksum_errors, 0);
    audit_all_data(world);
    world_destroy(world);
}

static void write_block(void *volume)
{
    assert_int_equal(request_write(volume, block), 0);
}

static void a_write_that_waits_for_the_lag_succeeds_when_a_trim_ends_it(void **state)
{
    struct shape shape = lazy_shape(1);
    struct range lagging = {128 * KIB, 64 * KIB};

    (void)state;
    shape.volumes[0].options.mode = MODE_ORDERED;
    shape.volumes[0].options.lag_limit_bytes = lagging.size_bytes;

    struct world *world = serve(&shape);
    struct world_volume *volume = world->volumes;

    /* The first trim leaves a write intent, so that the second needs no round. */
    request_trim(volume, lagging);
    request_write(volume, lagging);
    world->slots[0].disk->next_stall_ns = NS_PER_S;
    scheduler_spawn(&world->workers, "writer", write_block, volume);
    scheduler_sleep(500 * NS_PER_MS);
    assert_int_equal(world->slots[0].disk->next_stall_ns, 0);
    request_trim(volume, lagging);
    scheduler_join(&world->workers);
    audit_all_data(world);
    world_destroy(world);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_chunk_is_not_reused_while_a_read_is_in_it),
        cmocka_unit_test(a_write_that_waits_for_the_lag_succeeds_when_a_trim_ends_it),
    };

    cases_start(argc, argv);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
