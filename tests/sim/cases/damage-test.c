/* Arrays that are damaged, foreign, newer or locked. */
#include <stdlib.h>
#include <string.h>

#include "common/checksum.h"
#include "redundancy/superblock.h"
#include "tests/sim/cases/steps.h"
#include "tests/sim/report.h"

enum {
    COMMITS = 12,
    VERSION_OFFSET = 8,
    REQUIRED_FEATURES_OFFSET = 12,
};

static const struct range data = {0, 128 * KIB};

/* Makes many commits, and gives the place of a journal page that commit number `wanted` wrote. */
static uint64_t commit_often(struct world *world, uint32_t wanted)
{
    const uint8_t *journal = world->slots[0].disk->bytes + JOURNAL_OFFSET;
    uint8_t *before = must_allocate(world->shape.journal_bytes);
    uint64_t at = 0;

    for (uint32_t commit = 0; commit < COMMITS; commit++) {
        memcpy(before, journal, world->shape.journal_bytes);
        write_and_flush(world->volumes, (struct range){commit * BLOCK_BYTES, BLOCK_BYTES});
        while (commit == wanted && journal[at] == before[at])
            assert_true(++at < world->shape.journal_bytes);
    }
    free(before);
    return JOURNAL_OFFSET + at;
}

static void journal_damage_on_all_but_one_ssd_is_repaired(void **state)
{
    (void)state;
    for (uint32_t wanted = 0; wanted < COMMITS; wanted++) {
        struct world *world = serve_lazy(3);
        uint64_t offset = commit_often(world, wanted);
        uint32_t intact = wanted % 3;

        cut_power(world);
        for (uint32_t i = 0; i < 3; i++) {
            if (i != intact)
                disk_corrupt(world->slots[i].disk, 1, offset);
        }
        world_start(world);
        cut_power(world);
        lose_disk(world, intact);
        run_last_life(world);
        world_destroy(world);
    }
}

static void journal_damage_on_every_ssd_is_refused_and_cuts_nothing_off(void **state)
{
    (void)state;
    for (uint32_t wanted = 0; wanted + 1 < COMMITS; wanted++) {
        struct world *world = serve_lazy(1 + wanted % 3);
        uint64_t offset = commit_often(world, wanted);

        cut_power(world);
        EACH_SLOT (slot, world)
            slot->disk->bytes[offset] ^= 1;
        assert_open_refused(world, "journal");
        EACH_SLOT (slot, world)
            slot->disk->bytes[offset] ^= 1;
        run_last_life(world);
        world_destroy(world);
    }
}

static void a_last_journal_page_that_cannot_be_read_is_not_taken_for_the_end(void **state)
{
    (void)state;
    for (uint32_t ssd_count = 1; ssd_count <= 2; ssd_count++) {
        struct world *world = serve_lazy(ssd_count);
        uint64_t offset = commit_often(world, COMMITS - 1);

        cut_power(world);
        EACH_SLOT (slot, world)
            slot->disk->faults = (struct disk_faults){.bad_offset = offset, .bad_bytes = 1};
        assert_open_refused(world, "journal");
        world->slots[0].disk->faults = (struct disk_faults){0};
        run_last_life(world);
        world_destroy(world);
    }
}

static void mend_after_two_errors(void *argument)
{
    struct disk *disk = argument;

    while (disk->errors < 2)
        scheduler_sleep(NS_PER_US);
    disk->faults = (struct disk_faults){0};
}

static void a_damaged_last_page_is_asked_for_again_where_it_gave_an_error(void **state)
{
    (void)state;
    for (uint32_t damaged = 0; damaged < 2; damaged++) {
        struct world *world = serve_lazy(2);
        struct disk *flaky = world->slots[1 - damaged].disk;
        struct task_group menders = {0};
        uint64_t offset = commit_often(world, COMMITS - 1);

        cut_power(world);
        disk_corrupt(world->slots[damaged].disk, 1, offset);
        flaky->faults = (struct disk_faults){.bad_offset = offset, .bad_bytes = 1};
        scheduler_spawn(&menders, "mender", mend_after_two_errors, flaky);
        run_last_life(world);
        scheduler_join(&menders);
        world_destroy(world);
    }
}

static void salvage_keeps_what_follows_the_damage(void **state)
{
    struct world *world = serve_lazy(1);
    uint64_t offset = commit_often(world, 3);

    (void)state;
    cut_power(world);
    disk_corrupt(world->slots[0].disk, 1, offset);
    world->options.salvage = true;
    world->past_tolerance = true;
    world_start(world);
    assert_int_equal(
        read_blocks(world->volumes, (struct range){4 * BLOCK_BYTES, (COMMITS - 4) * BLOCK_BYTES}),
        0);
    world_destroy(world);
}

static void salvage_trusts_no_deltas(void **state)
{
    struct world *world = serve_deferring(1, data);
    uint64_t offset = commit_often(world, COMMITS - 2);

    (void)state;
    assert_true(volume_status_of(world->volumes).delta.deltas > 0);

    cut_power(world);
    disk_corrupt(world->slots[0].disk, 1, offset);
    assert_open_refused(world, "journal");
    world->options.salvage = true;
    world->past_tolerance = true;
    world_start(world);
    assert_int_equal(volume_status_of(world->volumes).delta.deltas, 0);
    assert_int_equal(read_blocks(world->volumes, data), 0);
    world_destroy(world);
}

static void either_superblock_may_be_damaged(void **state)
{
    (void)state;
    for (uint32_t copy = 0; copy < SUPERBLOCK_COPIES; copy++) {
        struct world *world = serve_lazy(1);

        for (int round = 0; round < 10; round++)
            commit_often(world, COMMITS);
        cut_power(world);
        disk_corrupt(world->slots[0].disk, BLOCK_BYTES, copy * SUPERBLOCK_SPACING_BYTES);
        run_last_life(world);
        world_destroy(world);
    }
}

static void start_and_crash(struct world *world, enum crash_kind kind, uint64_t at_write)
{
    world->host.crash_kind = kind;
    world->host.crash_at_write = world->host.writes + at_write;
    world_start(world);
    world_crash(world, kind);
    world_bury(world);
}

static void a_kill_and_then_a_cut_never_tear_both_superblocks(void **state)
{
    struct world *world = serve_lazy(1);

    (void)state;
    write_and_flush(world->volumes, data);
    cut_power(world);
    for (uint64_t round = 0; round < 400; round++) {
        start_and_crash(world, CRASH_KILL, 1 + round % 4);
        start_and_crash(world, CRASH_POWER_CUT, 1 + round / 4 % 3);
    }
    run_last_life(world);
    world_destroy(world);
}

static void set_superblock_byte(struct disk *disk, size_t offset, uint8_t value)
{
    for (uint32_t copy = 0; copy < SUPERBLOCK_COPIES; copy++) {
        uint8_t *block = disk->bytes + copy * SUPERBLOCK_SPACING_BYTES;

        block[offset] = value;
        uint32_t sum = htole32(checksum_bytes(UINT32_MAX, block, BLOCK_BYTES - sizeof(sum)));
        memcpy(block + BLOCK_BYTES - sizeof(sum), &sum, sizeof(sum));
    }
}

static void a_newer_format_is_refused_untouched(void **state)
{
    const size_t offsets[] = {VERSION_OFFSET, REQUIRED_FEATURES_OFFSET + 7};

    (void)state;
    for (size_t i = 0; i < COUNT_OF(offsets); i++) {
        struct world *world = serve_lazy(3);

        write_and_flush(world->volumes, data);
        cut_power(world);
        set_superblock_byte(world->slots[1].disk, offsets[i], 99);
        world->offers_every_disk = true;
        assert_open_refused(world, "newer format");
        world_destroy(world);
    }
}

static void an_ssd_of_another_array_is_refused_untouched(void **state)
{
    struct shape shape = lazy_shape(2);
    struct world *world = serve(&shape);

    (void)state;
    write_and_flush(world->volumes, data);
    cut_power(world);

    struct slot *foreign = world_new_ssd(world, shape.ssd_bytes[0]);
    struct device *device = &foreign->disk->device;
    const struct format_request request = {scheduler_runtime(), &device, NULL, 1, shape.chunk_bytes,
                                           shape.journal_bytes, NULL};
    assert_int_equal(array_format(&request, NULL, NULL), 0);
    world->offers_every_disk = true;
    assert_open_refused(world, foreign->disk->name);
    world->offers_every_disk = false;
    run_last_life(world);
    world_destroy(world);
}

static void corrupt_all_chunks(struct world *world)
{
    uint64_t offset = JOURNAL_OFFSET + world->shape.journal_bytes;

    EACH_SLOT (slot, world) {
        slot->harmed = true;
        disk_corrupt(slot->disk, slot->disk->device.size_bytes - offset, offset);
    }
}

static void with_every_copy_corrupt_dirty_data_is_lost_and_clean_data_fetched(void **state)
{
    const struct range clean = {512 * KIB, 128 * KIB};

    (void)state;
    for (uint32_t variant = 0; variant < 4; variant++) {
        struct shape shape = lazy_shape(variant & 1 ? 3 : 1);

        shape.features |= variant & 2 ? FEATURE_ENCRYPTION : 0;

        struct world *world = serve(&shape);
        read_blocks(world->volumes, clean);
        write_and_flush(world->volumes, data);
        stop(world);
        corrupt_all_chunks(world);
        world->past_tolerance = true;
        world_start(world);
        assert_int_equal(audit_lost(world->volumes), data.size_bytes / BLOCK_BYTES);
        world_destroy(world);
    }
}

static bool shows_data(const struct world *world, const struct disk *disk)
{
    const uint8_t *plain = world->volumes->backend->disk->bytes;

    for (uint64_t at = 0; at < data.size_bytes; at += BLOCK_BYTES) {
        if (memmem(disk->bytes, disk->device.size_bytes, plain + at, 16))
            return true;
    }
    return false;
}

static void only_an_array_without_a_key_shows_its_data(void **state)
{
    (void)state;
    for (int encrypted = 0; encrypted < 2; encrypted++) {
        struct shape shape = lazy_shape(1);

        shape.features |= FEATURE_LOG | (encrypted ? FEATURE_ENCRYPTION : 0);

        struct world *world = serve(&shape);
        write_and_flush(world->volumes, data);
        assert_true(admin_drain(world->volumes));
        assert_int_equal(shows_data(world, world->slots[0].disk), !encrypted);
        if (encrypted)
            assert_false(shows_data(world, world->slots[1].disk));
        world_destroy(world);
    }
}

static void a_wrong_or_missing_key_is_refused_untouched(void **state)
{
    struct shape shape = lazy_shape(2);

    (void)state;
    shape.features |= FEATURE_ENCRYPTION;

    struct world *world = serve(&shape);
    struct user_key *key = world->key;

    write_and_flush(world->volumes, data);
    cut_power(world);
    assert_int_equal(user_key_from_bytes("thirty-two bytes of another key.", 32, &world->key), 0);
    assert_open_refused(world, "key");
    user_key_free(world->key);
    world->key = NULL;
    assert_open_refused(world, "key");
    world->key = key;
    run_last_life(world);
    world_destroy(world);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(journal_damage_on_all_but_one_ssd_is_repaired),
        cmocka_unit_test(journal_damage_on_every_ssd_is_refused_and_cuts_nothing_off),
        cmocka_unit_test(a_last_journal_page_that_cannot_be_read_is_not_taken_for_the_end),
        cmocka_unit_test(a_damaged_last_page_is_asked_for_again_where_it_gave_an_error),
        cmocka_unit_test(salvage_keeps_what_follows_the_damage),
        cmocka_unit_test(a_kill_and_then_a_cut_never_tear_both_superblocks),
        cmocka_unit_test(salvage_trusts_no_deltas),
        cmocka_unit_test(either_superblock_may_be_damaged),
        cmocka_unit_test(a_newer_format_is_refused_untouched),
        cmocka_unit_test(an_ssd_of_another_array_is_refused_untouched),
        cmocka_unit_test(with_every_copy_corrupt_dirty_data_is_lost_and_clean_data_fetched),
        cmocka_unit_test(only_an_array_without_a_key_shows_its_data),
        cmocka_unit_test(a_wrong_or_missing_key_is_refused_untouched),
    };

    cases_start(argc, argv);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
