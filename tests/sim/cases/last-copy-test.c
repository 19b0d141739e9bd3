/* A chunk that may be the only good copy of dirty data is not given up. */
#include <errno.h>
#include <string.h>

#include "cache-core/flash/codec.h"
#include "redundancy/superblock.h"
#include "tests/sim/cases/steps.h"

static const struct range data = {64 * KIB, 144 * KIB};
static const struct range elsewhere = {512 * KIB, BLOCK_BYTES};

static struct world *serve_protected_by(uint32_t ssd_count, struct protection protection)
{
    struct shape shape = lazy_shape(ssd_count);

    shape.options.classes[CLASS_DIRTY] = protection;
    struct world *world = serve_with_sealed(&shape, data);
    world->past_tolerance = true;
    return world;
}

/* Reads of its chunks fail, while its superblocks and its journal go on working. */
static void hide_chunks(struct world *world, uint32_t slot)
{
    struct disk *disk = world->slots[slot].disk;

    world->slots[slot].harmed = true;
    disk->faults.bad_offset = JOURNAL_OFFSET + status_of(world).journal_bytes;
    disk->faults.bad_bytes = disk->device.size_bytes - disk->faults.bad_offset;
}

static void show_chunks(struct world *world, uint32_t slot)
{
    world->slots[slot].disk->faults.bad_bytes = 0;
}

static void take_out(struct world *world, uint32_t slot)
{
    lose_disk(world, slot);
    write_and_flush(world->volumes, elsewhere);
}

static void assert_remove_refused(struct world *world, const char *name)
{
    struct error error = {""};

    assert_int_equal(engine_remove(world->engine, name, NULL, &error), -EBUSY);
    assert_non_null(strstr(error.text, "larder lost --accept"));
}

/* The old SSD stays, and the command says why. */
static void replace_unreadable_ssd0(struct world *world)
{
    struct slot *heir = world_new_ssd(world, world->shape.ssd_bytes[0]);
    struct error error = {""};

    hide_chunks(world, 0);
    assert_int_equal(engine_replace(world->engine, "ssd0", &heir->disk->device, NULL, &error),
                     -EINPROGRESS);
    assert_non_null(strstr(error.text, "larder lost --accept"));
    assert_int_equal(engine_wait_whole(world->engine, NULL, NULL), -EIO);
    settle(world);
    assert_int_equal(status_of(world).member_count, 3);
}

static void remove_refuses_until_the_only_copy_can_be_read(void **state)
{
    struct world *world = serve_protected_by(2, (struct protection){1, 0});

    (void)state;
    hide_chunks(world, 0);
    assert_remove_refused(world, "ssd0");
    settle(world);
    assert_int_equal(status_of(world).members[0].health, MEMBER_HEALTH_ONLINE);

    show_chunks(world, 0);
    assert_true(member_remove(world, "ssd0", &world->slots[0]));
    assert_int_equal(read_blocks(world->volumes, data), 0);
    world_destroy(world);
}

static void a_replaced_ssd_stays_until_its_only_copy_can_be_read(void **state)
{
    struct world *world = serve_protected_by(2, (struct protection){1, 0});

    (void)state;
    replace_unreadable_ssd0(world);
    show_chunks(world, 0);
    assert_int_equal(audit_lost(world->volumes), 0);
    settle(world);
    assert_int_equal(status_of(world).member_count, 2);
    assert_int_equal(read_blocks(world->volumes, data), 0);
    world_destroy(world);
}

static void a_replaced_ssd_leaves_once_the_loss_is_accepted(void **state)
{
    struct world *world = serve_protected_by(2, (struct protection){1, 0});

    (void)state;
    replace_unreadable_ssd0(world);
    assert_true(audit_accept_lost(world->volumes));
    settle(world);
    assert_int_equal(status_of(world).member_count, 2);
    world_destroy(world);
}

static void filling_a_new_ssd_leaves_an_unreadable_copy_in_place(void **state)
{
    struct world *world = serve_protected_by(1, (struct protection){1, 0});

    (void)state;
    hide_chunks(world, 0);
    assert_true(member_add(world));
    settle(world);
    show_chunks(world, 0);
    assert_int_equal(read_blocks(world->volumes, data), 0);
    world_destroy(world);
}

static void lose_ssd1_beside_bad_ones(struct world *world)
{
    for (uint32_t slot = 0; slot < world->shape.ssd_count; slot++) {
        if (slot != 1)
            hide_chunks(world, slot);
    }
    take_out(world, 1);
    settle(world);
}

static void assert_ssd1_saves_the_data(struct world *world)
{
    assert_true(member_bring_back(world, &world->slots[1]));
    assert_int_equal(read_blocks(world->volumes, data), 0);
    world_destroy(world);
}

static void an_absent_copy_is_kept_while_no_other_replaces_it(void **state)
{
    struct world *world = serve_protected_by(2, (struct protection){2, 0});

    (void)state;
    lose_ssd1_beside_bad_ones(world);
    assert_ssd1_saves_the_data(world);
}

static void remove_refuses_an_absent_ssd_whose_mirror_is_bad(void **state)
{
    struct world *world = serve_protected_by(2, (struct protection){2, 0});

    (void)state;
    lose_ssd1_beside_bad_ones(world);
    assert_remove_refused(world, "ssd1");
    assert_ssd1_saves_the_data(world);
}

static void a_spare_does_not_displace_the_only_good_copy(void **state)
{
    struct world *world = serve_protected_by(2, (struct protection){2, 0});

    (void)state;
    assert_true(member_add_spare(world));
    lose_ssd1_beside_bad_ones(world);
    assert_ssd1_saves_the_data(world);
}

static void rebuild_keeps_the_absent_chunks_of_what_it_cannot_read(void **state)
{
    static const struct protection protections[] = {{2, 0}, {1, 1}};

    (void)state;
    for (size_t i = 0; i < COUNT_OF(protections); i++) {
        struct world *world = serve_protected_by(4, protections[i]);

        settle(world);
        lose_ssd1_beside_bad_ones(world);
        for (uint32_t slot = 0; slot < 4; slot++)
            show_chunks(world, slot);
        assert_ssd1_saves_the_data(world);
    }
}

static void a_scrub_writes_nothing_over_a_block_that_it_cannot_read(void **state)
{
    struct world *world = serve_protected_by(4, (struct protection){1, 1});

    (void)state;
    settle(world);
    hide_chunks(world, 0);
    hide_chunks(world, 1);
    assert_true(member_scrub(world));
    assert_true(status_of(world).lost_bytes > 0);

    show_chunks(world, 0);
    show_chunks(world, 1);
    assert_int_equal(read_blocks(world->volumes, data), 0);
    lose_disk(world, 2);
    assert_int_equal(read_blocks(world->volumes, data), 0);
    world_destroy(world);
}

static void remove_refuses_just_after_another_bad_copy_has_returned(void **state)
{
    struct world *world = serve_protected_by(2, (struct protection){2, 0});
    struct disk *disk = world->slots[1].disk;
    char name[MEMBER_NAME_BYTES];

    (void)state;
    hide_chunks(world, 0);
    hide_chunks(world, 1);
    take_out(world, 1);
    assert_true(read_blocks(world->volumes, data) > 0);
    assert_int_equal(status_of(world).health, HEALTH_FAILED);
    return_disk(world, 1);
    assert_int_equal(engine_add(world->engine, &disk->device, NULL, name, NULL), 0);
    assert_remove_refused(world, "ssd0");

    show_chunks(world, 0);
    assert_int_equal(read_blocks(world->volumes, data), 0);
    assert_int_equal(read_blocks(world->volumes, elsewhere), 0);
    world_destroy(world);
}

/* Makes the first block of the data unreadable on every SSD that has it. Returns the last of those.
 */
static uint32_t hide_first_block(struct world *world)
{
    uint8_t block[BLOCK_BYTES];
    uint32_t holder = 0;

    assert_int_equal(
        device_read(engine_volume_device(world->volumes->handle), block, BLOCK_BYTES, data.offset),
        0);
    for (uint32_t slot = 0; slot < world->shape.ssd_count; slot++) {
        struct disk *disk = world->slots[slot].disk;
        const uint8_t *found = memmem(disk->bytes, disk->device.size_bytes, block, BLOCK_BYTES);
        if (!found)
            continue;
        world->slots[slot].harmed = true;
        disk->faults.bad_offset = (uint64_t)(found - disk->bytes);
        disk->faults.bad_bytes = BLOCK_BYTES;
        holder = slot;
    }
    return holder;
}

static void the_neighbours_of_a_lost_block_are_destaged_when_they_lose_a_copy(void **state)
{
    struct world *world = serve_protected_by(5, (struct protection){2, 0});

    (void)state;
    take_out(world, hide_first_block(world));
    settle(world);
    assert_int_equal(status_of(world).lost_bytes, BLOCK_BYTES);
    assert_int_equal(status_of(world).dirty_bytes, 0);
    world_destroy(world);
}

static void a_change_of_class_keeps_the_parity_of_a_lost_block(void **state)
{
    struct world *world = serve_protected_by(4, (struct protection){1, 1});

    (void)state;
    settle(world);
    uint32_t holder = hide_first_block(world);
    for (uint32_t slot = 0; slot < 4; slot++) {
        if (slot != holder)
            hide_chunks(world, slot);
    }
    world->options.classes[CLASS_DIRTY] = (struct protection){2, 0};
    assert_int_equal(engine_set_options(world->engine, &world->options, NULL), 0);
    settle(world);

    for (uint32_t slot = 0; slot < 4; slot++) {
        if (slot != holder)
            show_chunks(world, slot);
    }
    assert_int_equal(read_blocks(world->volumes, data), 0);
    world_destroy(world);
}

/* The first block of the data holds zeros, and its only copy cannot be read. */
static struct world *serve_with_lost_zeros(void)
{
    static const uint8_t zeros[BLOCK_BYTES];
    struct world *world = serve_protected_by(1, (struct protection){1, 0});
    struct device *device = engine_volume_device(world->volumes->handle);

    assert_int_equal(device_write(device, zeros, BLOCK_BYTES, data.offset), 0);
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
    assert_int_equal(device_read(device, block, BLOCK_BYTES, data.offset), -EIO);
    world_destroy(world);
}

static void a_lost_block_stays_lost_when_it_is_moved(void **state)
{
    struct world *world = serve_with_lost_zeros();

    (void)state;
    tag_range(world->volumes, data, CLASS_METADATA);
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
    assert_int_equal(status_of(world).lost_bytes, data.size_bytes);

    /* Reads mend the copies that they meet, and avoid a slow SSD. */
    world->slots[1].disk->latency_ns = 100 * NS_PER_MS;
    show_chunks(world, 0);
    assert_int_equal(read_blocks(world->volumes, data), 0);
    assert_int_equal(status_of(world).lost_bytes, 0);
    return world;
}

static void assert_ssd1_gets_the_data(struct world *world)
{
    assert_true(member_wait_whole(world));
    assert_int_equal(status_of(world).classes[CLASS_DIRTY].tolerated_failures, 1);
    lose_disk(world, 0);
    assert_int_equal(read_blocks(world->volumes, data), 0);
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
        assert_int_equal(read_blocks(world->volumes, data), 0);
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
    write_blocks(world->volumes, data);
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
        assert_int_equal(read_blocks(world->volumes, data), 0);
    }
    __real_codec_spoil(cache, entry, stored);
}

static void a_block_that_is_found_while_it_is_being_moved_is_kept(void **state)
{
    struct world *world = serve_protected_by(1, (struct protection){1, 0});

    (void)state;
    hide_first_block(world);
    mends_during_a_move = world;
    tag_range(world->volumes, data, CLASS_METADATA);
    assert_null(mends_during_a_move);
    assert_int_equal(read_blocks(world->volumes, data), 0);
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
    assert_int_equal(result.lost_blocks, read_blocks(world->volumes, data));
    world_destroy(world);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(remove_refuses_until_the_only_copy_can_be_read),
        cmocka_unit_test(a_replaced_ssd_stays_until_its_only_copy_can_be_read),
        cmocka_unit_test(a_replaced_ssd_leaves_once_the_loss_is_accepted),
        cmocka_unit_test(filling_a_new_ssd_leaves_an_unreadable_copy_in_place),
        cmocka_unit_test(an_absent_copy_is_kept_while_no_other_replaces_it),
        cmocka_unit_test(remove_refuses_an_absent_ssd_whose_mirror_is_bad),
        cmocka_unit_test(a_spare_does_not_displace_the_only_good_copy),
        cmocka_unit_test(rebuild_keeps_the_absent_chunks_of_what_it_cannot_read),
        cmocka_unit_test(a_scrub_writes_nothing_over_a_block_that_it_cannot_read),
        cmocka_unit_test(remove_refuses_just_after_another_bad_copy_has_returned),
        cmocka_unit_test(the_neighbours_of_a_lost_block_are_destaged_when_they_lose_a_copy),
        cmocka_unit_test(a_change_of_class_keeps_the_parity_of_a_lost_block),
        cmocka_unit_test(a_lost_block_stays_lost_when_it_is_moved),
        cmocka_unit_test(a_lost_block_stays_lost_in_a_new_copy),
        cmocka_unit_test(a_scrub_counts_the_blocks_that_went_with_an_ssd),
        cmocka_unit_test(a_block_that_is_found_while_it_is_being_moved_is_kept),
        cmocka_unit_test(blocks_that_are_found_again_get_into_the_copies_made_without_them),
        cmocka_unit_test(a_copy_made_without_a_block_is_not_blamed_by_a_read_or_a_scrub),
        cmocka_unit_test(blocks_that_are_found_again_get_into_those_copies_after_a_restart),
        cmocka_unit_test(overwriting_found_blocks_limits_the_tolerance_until_the_journal_knows),
    };

    cases_start(argc, argv);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
