/* Lost blocks as they are moved, copied and counted, and when they can be read again. */
#include <errno.h>

#include "cache-core/flash/codec.h"
#include "tests/sim/cases/hiding.h"

/* The first block of the data holds zeros, and its only copy cannot be read. */
static struct world *serve_with_lost_zeros(void)
{
    static const uint8_t zeros[BLOCK_BYTES];
    struct world *world = serve_protected_by(1, (struct protection){1, 0});
    struct device *device = engine_volume_device(world->volumes->handle);

    assert_int_equal(device_write(device, zeros, BLOCK_BYTES, guarded.offset), 0);
    stop(world);
    world_start(world);
    hide_chunks(world, 0);
    assert_true(member_add(world));
    return world;
}

static void assert_first_block_lost(struct world *world)
{
    struct device *device = engine_volume_device(world->volumes->handle);
    uint8_t block[BLOCK_BYTES];

    settle(world);
    assert_int_equal(device_read(device, block, BLOCK_BYTES, guarded.offset), -EIO);
    world_destroy(world);
}

static void a_lost_block_stays_lost_when_it_is_moved(void **state)
{
    struct world *world = serve_with_lost_zeros();

    (void)state;
    tag_range(world->volumes, guarded, CLASS_METADATA);
    assert_first_block_lost(world);
}

static void a_lost_block_stays_lost_in_a_new_copy(void **state)
{
    struct world *world = serve_with_lost_zeros();

    (void)state;
    world->options.classes[CLASS_DIRTY] = (struct protection){2, 0};
    assert_int_equal(engine_set_options(world->engine, &world->options, NULL), 0);
    assert_first_block_lost(world);
}

/* The data was lost while ssd1 took its copy, and has just been found again on ssd0. */
static struct world *serve_with_found_blocks(void)
{
    struct world *world = serve_protected_by(1, (struct protection){2, 0});

    hide_chunks(world, 0);
    assert_true(member_add(world));
    settle(world);
    assert_int_equal(status_of(world).lost_bytes, guarded.size_bytes);

    /* Reads mend the copies that they meet, and avoid a slow SSD. */
    world->slots[1].disk->latency_ns = 100 * NS_PER_MS;
    show_chunks(world, 0);
    assert_int_equal(read_blocks(world->volumes, guarded), 0);
    assert_int_equal(status_of(world).lost_bytes, 0);
    return world;
}

static void assert_ssd1_gets_the_data(struct world *world)
{
    assert_true(member_wait_whole(world));
    assert_int_equal(status_of(world).classes[CLASS_DIRTY].tolerated_failures, 1);
    lose_disk(world, 0);
    assert_int_equal(read_blocks(world->volumes, guarded), 0);
    world_destroy(world);
}

static void blocks_that_are_found_again_get_into_the_copies_made_without_them(void **state)
{
    (void)state;
    assert_ssd1_gets_the_data(serve_with_found_blocks());
}

static void a_copy_made_without_a_block_is_not_blamed_by_a_read_or_a_scrub(void **state)
{
    struct world *world = serve_with_found_blocks();

    (void)state;
    for (uint32_t pass = 0; pass < 4; pass++)
        assert_int_equal(read_blocks(world->volumes, guarded), 0);
    assert_true(member_scrub(world));
    assert_int_equal(status_of(world).members[1].checksum_errors, 0);
    world_destroy(world);
}

static void blocks_that_are_found_again_get_into_those_copies_after_a_restart(void **state)
{
    struct world *world = serve_with_found_blocks();

    (void)state;
    stop(world);
    world_start(world);
    /* This start has only the snapshot that the last one wrote. */
    cut_power(world);
    world_start(world);
    assert_ssd1_gets_the_data(world);
}

static void overwriting_found_blocks_limits_the_tolerance_until_the_journal_knows(void **state)
{
    struct world *world = serve_with_found_blocks();

    (void)state;
    assert_int_equal(request_flush(world->volumes), 0);
    write_blocks(world->volumes, guarded);
    assert_int_equal(status_of(world).classes[CLASS_DIRTY].tolerated_failures, 0);
    assert_int_equal(request_flush(world->volumes), 0);
    assert_int_equal(status_of(world).classes[CLASS_DIRTY].tolerated_failures, 1);
    world_destroy(world);
}

static struct world *mends_during_a_move;

void __real_codec_spoil(struct cache *cache, const struct entry *entry, uint8_t *stored);
void __wrap_codec_spoil(struct cache *cache, const struct entry *entry, uint8_t *stored);

/* A move calls this once it has given a block up, and before it appends what stands in for it. */
void __wrap_codec_spoil(struct cache *cache, const struct entry *entry, uint8_t *stored)
{
    struct world *world = mends_during_a_move;

    mends_during_a_move = NULL;
    if (world) {
        show_chunks(world, 0);
        assert_int_equal(read_blocks(world->volumes, guarded), 0);
    }
    __real_codec_spoil(cache, entry, stored);
}

static void a_block_that_is_found_while_it_is_being_moved_is_kept(void **state)
{
    struct world *world = serve_protected_by(1, (struct protection){1, 0});

    (void)state;
    hide_first_block(world);
    mends_during_a_move = world;
    tag_range(world->volumes, guarded, CLASS_METADATA);
    assert_null(mends_during_a_move);
    assert_int_equal(read_blocks(world->volumes, guarded), 0);
    world_destroy(world);
}

static void a_scrub_counts_the_blocks_that_went_with_an_ssd(void **state)
{
    struct world *world = serve_protected_by(4, (struct protection){1, 0});
    struct scrub_status result;

    (void)state;
    take_out(world, 1);
    assert_int_equal(engine_scrub(world->engine, NULL, &result, NULL), 0);
    assert_true(result.lost_blocks > 0);
    assert_int_equal(result.lost_blocks, read_blocks(world->volumes, guarded));
    world_destroy(world);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_lost_block_stays_lost_when_it_is_moved),
        cmocka_unit_test(a_lost_block_stays_lost_in_a_new_copy),
        cmocka_unit_test(blocks_that_are_found_again_get_into_the_copies_made_without_them),
        cmocka_unit_test(a_copy_made_without_a_block_is_not_blamed_by_a_read_or_a_scrub),
        cmocka_unit_test(blocks_that_are_found_again_get_into_those_copies_after_a_restart),
        cmocka_unit_test(overwriting_found_blocks_limits_the_tolerance_until_the_journal_knows),
        cmocka_unit_test(a_block_that_is_found_while_it_is_being_moved_is_kept),
        cmocka_unit_test(a_scrub_counts_the_blocks_that_went_with_an_ssd),
    };

    cases_start(argc, argv);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
