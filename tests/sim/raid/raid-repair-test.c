/* How the RAID replaces, rebuilds and scrubs its members. */
#include <errno.h>
#include <string.h>

#include "tests/sim/raid/cases.h"
#include "tests/sim/scheduler.h"

static void a_rebuild_resumes_after_a_restart(void **state)
{
    (void)state;
    struct rig *rig = serve(usual_shape(5, 0));

    lose_member(rig, 1);
    assert_int_equal(rig_replace(rig, 1, NULL), 0);
    assert_true(raid_step(rig->raid));
    uint64_t rebuilt_bytes = rig_status(rig).members[1].rebuilt_bytes;
    assert_int_equal(rig_write(rig, blocks(100, 800)), 0);

    restart(rig);
    assert_int_equal(rig_status(rig).health, RAID_REBUILDING);
    assert_int_equal(rig_status(rig).members[1].rebuilt_bytes, rebuilt_bytes);
    rig_settle(rig);
    assert_in_range(rig_status(rig).members[1].written_bytes, MIB / 4, MIB * 3 / 4);
    lose_member(rig, 2);
    assert_int_equal(rig_read_all(rig), 0);
    rig_destroy(rig);
}

static struct rig *serve_small(void)
{
    return serve((struct rig_shape){5, 3, 16 * KIB, 64 * KIB, 0, false, 0});
}

static void replace_a_working_member(struct rig *rig)
{
    if (!rig_replace(rig, 1, NULL) && !rig_write(rig, blocks(2, 9)))
        raid_wait(rig->raid, NULL, NULL);
}

static void a_power_cut_anywhere_in_a_replace_loses_nothing(void **state)
{
    (void)state;
    crash_at_every_write(CRASH_POWER_CUT, serve_small, replace_a_working_member, assert_whole);
}

static void assert_replace_refused(struct rig *rig, const char *name, struct disk *disk,
                                   const char *words)
{
    struct error error = {""};
    uint64_t changes = disk->changes;

    assert_int_not_equal(raid_replace(rig->raid, name, &disk->device, NULL, &error), 0);
    assert_non_null(strstr(error.text, words));
    assert_int_equal(disk->changes, changes);
}

static void replace_refuses_what_would_cost_data(void **state)
{
    (void)state;
    struct rig *rig = serve(usual_shape(5, 0));
    struct disk *blank = rig_new_disk(rig);
    struct disk *small = disk_create(&rig->host, "small", MIB);

    lose_member(rig, 0);
    assert_int_equal(rig_read_all(rig), 0);
    assert_replace_refused(rig, "member5", blank, "member0 to member4");
    assert_replace_refused(rig, "member0", small, "needs");
    assert_replace_refused(rig, "member0", rig->disks[1], "is member1");
    assert_replace_refused(rig, "member1", blank, "cannot do without member1");
    assert_int_equal(raid_wait(rig->raid, NULL, NULL), -ENODEV);
    disk_destroy(blank);
    disk_destroy(small);
    rig_destroy(rig);
}

static void a_member_that_dies_before_a_resync_can_be_replaced(void **state)
{
    (void)state;
    struct rig *rig = serve(usual_shape(5, 0));

    assert_int_equal(rig_write(rig, blocks(3, 1)), 0);
    rig_crash(rig, CRASH_POWER_CUT);
    rig_start(rig);
    lose_member(rig, 4);
    rebuild(rig, 4);
    assert_int_equal(rig_read_all(rig), 0);
    rig_destroy(rig);
}

static void a_hung_member_is_waited_for_only_once(void **state)
{
    (void)state;
    struct rig *rig = serve(usual_shape(5, 0));
    uint64_t began_ns = scheduler_now_ns();

    rig->disks[0]->faults = (struct disk_faults){.down = true, .hangs = true};
    assert_int_equal(rig_read(rig, blocks(0, 1)), 0);
    assert_int_equal(rig_read_all(rig), 0);
    assert_in_range((scheduler_now_ns() - began_ns) / NS_PER_S, 30, 35);
    rig_destroy(rig);
}

static void a_bad_sector_is_read_from_parity_and_rewritten(void **state)
{
    (void)state;
    struct rig *rig = serve(usual_shape(5, 0));
    struct disk *disk = rig->disks[member_of(rig, 70)];
    uint64_t changes = disk->changes;

    disk->faults = (struct disk_faults){.bad_offset = member_offset_of(rig, 70), .bad_bytes = 1};
    assert_int_equal(rig_read(rig, blocks(70, 1)), 0);
    assert_int_equal(disk->changes, changes + 1);
    assert_int_equal(rig_status(rig).health, RAID_HEALTHY);
    rig_destroy(rig);
}

static void a_bad_sector_met_by_a_rebuild_costs_only_its_row(void **state)
{
    (void)state;
    struct rig *rig = serve(usual_shape(5, 0));

    lose_member(rig, 0);
    rig->disks[1]->faults =
        (struct disk_faults){.bad_offset = member_offset_of(rig, 20), .bad_bytes = 1};
    rebuild(rig, 0);
    rig->disks[1]->faults = (struct disk_faults){0};
    assert_int_equal(rig_read_all(rig), 2);
    rig_destroy(rig);
}

static uint64_t scrub(struct rig *rig)
{
    struct raid_scrub_status result;
    assert_int_equal(raid_scrub(rig->raid, NULL, &result, NULL), 0);
    return result.repaired_blocks;
}

static void a_raid6_scrub_finds_the_corrupt_member_in_each_row(void **state)
{
    (void)state;
    struct rig *rig = serve(usual_shape(6, 0));

    for (uint32_t i = 0; i < 5; i++)
        disk_corrupt(rig->disks[i], BLOCK_BYTES, member_offset_of(rig, i));
    assert_int_equal(scrub(rig), 5);
    assert_int_equal(rig_read_all(rig), 0);
    assert_parity_right(rig);
    rig_destroy(rig);
}

/* The first row has columns 0 to 4 on members 0 to 4. */
static uint64_t mismatches_after_corrupting(uint32_t level, mask_t corrupt, mask_t lost)
{
    struct rig *rig = serve(usual_shape(level, 0));
    struct raid_scrub_status result;

    MASK_EACH (index, corrupt)
        disk_corrupt(rig->disks[index], BLOCK_BYTES, member_offset_of(rig, 0));
    MASK_EACH (index, lost)
        lose_member(rig, index);
    assert_int_equal(raid_scrub(rig->raid, NULL, &result, NULL), 0);
    assert_true(result.repaired_blocks > 0);
    assert_parity_right(rig);
    rig_destroy(rig);
    return result.mismatched_rows;
}

static void a_scrub_reports_the_rows_in_which_it_cannot_blame_a_block(void **state)
{
    (void)state;
    for (uint32_t index = 0; index < 5; index++) {
        mask_t next = mask_of((index + 1) % 5);
        assert_int_equal(mismatches_after_corrupting(5, mask_of(index), 0), 1);
        assert_int_equal(mismatches_after_corrupting(6, mask_of(index), 0), 0);
        assert_int_equal(mismatches_after_corrupting(6, mask_of(index), next), 1);
        assert_int_equal(mismatches_after_corrupting(6, mask_of(index) | next, 0), 1);
    }
}

static void a_read_only_scrub_counts_and_a_writable_one_repairs(void **state)
{
    (void)state;
    struct rig *rig = serve(usual_shape(5, 0));

    disk_corrupt(rig->disks[4], 3 * BLOCK_BYTES, member_offset_of(rig, 0));
    rig->read_only = true;
    restart(rig);
    struct traffic before = traffic(rig);
    assert_int_equal(scrub(rig), 3);
    assert_int_equal(device_write(rig->device, "x", 1, 0), -EPERM);
    rig->read_only = false;
    restart(rig);
    assert_int_equal(traffic_since(rig, before).writes, 0);

    assert_int_equal(scrub(rig), 3);
    lose_member(rig, 0);
    assert_int_equal(rig_read_all(rig), 0);
    rig_destroy(rig);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_rebuild_resumes_after_a_restart),
        cmocka_unit_test(a_power_cut_anywhere_in_a_replace_loses_nothing),
        cmocka_unit_test(replace_refuses_what_would_cost_data),
        cmocka_unit_test(a_member_that_dies_before_a_resync_can_be_replaced),
        cmocka_unit_test(a_hung_member_is_waited_for_only_once),
        cmocka_unit_test(a_bad_sector_is_read_from_parity_and_rewritten),
        cmocka_unit_test(a_bad_sector_met_by_a_rebuild_costs_only_its_row),
        cmocka_unit_test(a_raid6_scrub_finds_the_corrupt_member_in_each_row),
        cmocka_unit_test(a_scrub_reports_the_rows_in_which_it_cannot_blame_a_block),
        cmocka_unit_test(a_read_only_scrub_counts_and_a_writable_one_repairs),
    };

    (void)argc;
    cases_start(argv[0]);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
