/* Writing the superblock while the array serves. */
#include "common/scratch.h"
#include "recovery/engine-internal.h"
#include "tests/sim/cases/steps.h"

static bool scratch_refuses;

struct scratch __real_scratch_take(size_t size_bytes);
struct scratch __wrap_scratch_take(size_t size_bytes);

struct scratch __wrap_scratch_take(size_t size_bytes)
{
    return scratch_refuses ? (struct scratch){NULL, size_bytes} : __real_scratch_take(size_bytes);
}

static void a_round_that_publishes_needs_no_memory(void **state)
{
    struct world *world = serve_lazy(3);
    (void)state;

    write_blocks(world->volumes, (struct range){0, 64 * KIB});
    lose_disk(world, 0);
    scratch_refuses = true;
    int err = request_flush(world->volumes);
    scratch_refuses = false;
    assert_int_equal(err, 0);
    assert_int_equal(world->engine->cache->state, ARRAY_UP);
    cut_power(world);
    run_last_life(world);
    world_destroy(world);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_round_that_publishes_needs_no_memory),
    };

    cases_start(argc, argv);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
