/* Which members the RAID believes, and how it replaces, rebuilds and scrubs them. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "common/bytes.h"
#include "common/checksum.h"
#include "tests/sim/dice.h"
#include "tests/sim/raid/cases.h"
#include "tests/sim/report.h"
#include "tests/sim/scheduler.h"

static enum raid_member_health health_of(struct rig *rig, uint32_t index)
{
    return rig_status(rig).members[index].health;
}

static uint8_t *copy_of(const struct disk *disk)
{
    return memcpy(must_allocate(disk->device.size_bytes), disk->bytes, disk->device.size_bytes);
}

static void a_member_that_missed_writes_is_not_trusted(void **state)
{
    (void)state;
    struct rig *rig = serve(usual_shape(5, 0));

    lose_member(rig, 2);
    assert_int_equal(rig_write(rig, blocks(0, 200)), 0);
    rig_crash(rig, CRASH_KILL);
    rig->disks[2]->faults.down = false;
    rig_start(rig);
    assert_int_equal(health_of(rig, 2), RAID_MEMBER_FAILED);

    assert_int_equal(raid_replace(rig->raid, "member2", &rig->disks[2]->device, NULL, NULL), 0);
    assert_int_equal(raid_wait(rig->raid, NULL, NULL), 0);
    assert_int_equal(health_of(rig, 2), RAID_MEMBER_ONLINE);
    assert_parity_right(rig);
    rig_destroy(rig);
}

static void a_member_restored_from_an_old_copy_is_not_trusted(void **state)
{
    (void)state;
    struct rig *rig = serve(usual_shape(5, 0));
    uint8_t *old = copy_of(rig->disks[4]);

    assert_int_equal(rig_write(rig, blocks(0, 200)), 0);
    assert_int_equal(rig_stop(rig), 0);
    memcpy(rig->disks[4]->bytes, old, rig->disks[4]->device.size_bytes);
    rig_start(rig);
    assert_int_equal(health_of(rig, 4), RAID_MEMBER_FAILED);
    assert_int_equal(rig_read_all(rig), 0);
    free(old);
    rig_destroy(rig);
}

static void headers_that_reached_only_one_member_are_brought_to_the_rest(void **state)
{
    (void)state;
    struct rig *rig = serve(usual_shape(5, 0));
    uint8_t *raised[5];

    assert_int_equal(rig_write(rig, blocks(0, 200)), 0);
    for (uint32_t i = 1; i < 5; i++)
        raised[i] = copy_of(rig->disks[i]);
    assert_int_equal(rig_stop(rig), 0);
    for (uint32_t i = 1; i < 5; i++) {
        memcpy(rig->disks[i]->bytes, raised[i], MEMBER_JOURNAL_OFFSET);
        free(raised[i]);
    }

    rig_start(rig);
    assert_true(rig_status(rig).whole);
    assert_int_equal(rig_stop(rig), 0);
    lose_member(rig, 0);
    rig_start(rig);
    assert_int_equal(rig_read_all(rig), 0);
    rig_destroy(rig);
}

static void one_damaged_header_is_outlived_and_two_cost_the_member(void **state)
{
    (void)state;
    struct rig *rig = serve(usual_shape(5, 0));

    assert_int_equal(rig_stop(rig), 0);
    disk_corrupt(rig->disks[0], SECTOR_BYTES, SECTOR_BYTES);
    disk_corrupt(rig->disks[1], SECTOR_BYTES, HEADER_SLOT_SPACING_BYTES + SECTOR_BYTES);
    rig_start(rig);
    assert_int_equal(rig_status(rig).health, RAID_HEALTHY);

    assert_int_equal(rig_stop(rig), 0);
    for (uint64_t slot = 0; slot < HEADER_SLOTS; slot++)
        disk_corrupt(rig->disks[1], SECTOR_BYTES, slot * HEADER_SLOT_SPACING_BYTES);
    rig_start(rig);
    assert_int_equal(health_of(rig, 1), RAID_MEMBER_MISSING);
    assert_int_equal(rig_read_all(rig), 0);
    rig_destroy(rig);
}

static void assert_newer_field_refused(size_t field_at)
{
    struct rig_shape shape = usual_shape(5, 0);
    struct rig *rig = rig_create(&shape);
    uint8_t *header = rig->disks[3]->bytes;
    struct encoder out = encoder_over(header + BLOCK_BYTES - 4, 4);

    header[field_at] += 2;
    put_u32(&out, checksum_bytes(UINT32_MAX, header, BLOCK_BYTES - 4));
    assert_open_refused(rig, "newer format");
    rig_destroy(rig);
}

static void a_newer_version_or_an_unknown_feature_is_refused_untouched(void **state)
{
    (void)state;
    assert_newer_field_refused(8);
    assert_newer_field_refused(12);
}

static void wrong_sets_of_members_are_refused_untouched(void **state)
{
    (void)state;
    struct rig_shape shape = usual_shape(5, 0);
    struct rig *rig = rig_create(&shape);

    rig->rival = rig_new_disk(rig);
    assert_open_refused(rig, "is no member of a RAID");
    memcpy(rig->rival->bytes, rig->disks[1]->bytes, rig->rival->device.size_bytes);
    assert_open_refused(rig, "are both member1");
    assert_int_equal(rig_format(rig, NULL), 0);
    assert_open_refused(rig, "different RAIDs");

    rig->rival->faults.down = true;
    lose_member(rig, 0);
    lose_member(rig, 3);
    assert_open_refused(rig, "lacks member0, member3");
    rig_destroy(rig);
}

static void assert_diverged_halves_refused(uint32_t members)
{
    struct rig_shape shape = {6, members, 16 * KIB, 64 * KIB, 0, false, 0};
    struct rig *rig = rig_create(&shape);

    for (uint32_t half = 0; half < 2; half++) {
        for (uint32_t i = 0; i < members; i++)
            rig->disks[i]->faults.down = i / 2 == half;
        rig_start(rig);
        assert_int_equal(rig_write(rig, blocks(0, 1)), 0);
        assert_int_equal(rig_stop(rig), 0);
    }
    rig->disks[2]->faults.down = rig->disks[members - 1]->faults.down = false;
    assert_open_refused(rig, "each been written without the other");
    rig_destroy(rig);
}

static void halves_that_were_each_written_alone_are_refused(void **state)
{
    (void)state;
    assert_diverged_halves_refused(3);
    assert_diverged_halves_refused(4);
}

/* Members drop a write to block 0. The RAID's own flush meets that, and it resyncs by itself. */
static struct rig *serve_after_a_dropped_write(uint8_t *written)
{
    struct rig *rig = serve(usual_shape(5, 100));

    dice_fill(written, BLOCK_BYTES);
    assert_int_equal(device_write(rig->device, written, BLOCK_BYTES, 0), 0);
    for (uint32_t i = 0; i < rig->shape.members; i++)
        disk_reset(rig->disks[i]);
    disk_corrupt(rig->disks[member_of(rig, 0)], BLOCK_BYTES, member_offset_of(rig, 0));
    assert_int_equal(raid_flush_members(rig->raid), -EIO);
    assert_int_equal(raid_wait(rig->raid, NULL, NULL), 0);
    return rig;
}

static void no_delta_is_made_against_what_the_members_may_have_dropped(void **state)
{
    (void)state;
    uint8_t cached[BLOCK_BYTES];
    uint8_t data[BLOCK_BYTES] = {1};
    struct rig *rig = serve_after_a_dropped_write(cached);

    assert_int_equal(delta_write(rig->delta, 0, cached, data), 0);
    assert_int_equal(device_flush(rig->device), -EIO);
    assert_int_equal(delta_drain(rig->delta), 0);
    assert_parity_right(rig);

    assert_int_equal(device_flush(rig->device), 0);
    assert_int_equal(delta_write(rig->delta, 0, data, cached), 0);
    assert_int_equal(delta_status(rig->delta).deferred_writes, 1);
    rig_destroy(rig);
}

static void a_drain_leaves_dropped_writes_for_the_next_flush_to_report(void **state)
{
    (void)state;
    uint8_t written[BLOCK_BYTES];
    struct rig *rig = serve_after_a_dropped_write(written);

    delta_drain(rig->delta);
    assert_int_equal(device_flush(rig->device), -EIO);
    rig_destroy(rig);
}

static struct rig *serve_guarded(void)
{
    return serve((struct rig_shape){5, 3, 16 * KIB, 64 * KIB, 100, true, 0});
}

static void change_a_block(struct rig *rig)
{
    if (!rig_change(rig, blocks(0, 1)))
        rig_change(rig, blocks(0, 1));
}

static void assert_stable_as_its_member_leaves_and_returns(struct rig *rig)
{
    lose_member(rig, 0);
    rig_start(rig);
    assert_int_equal(rig_read_all(rig), 0);
    rig_crash(rig, CRASH_KILL);
    rig->disks[0]->faults.down = false;
    rig_start(rig);
    assert_int_equal(rig_read_all(rig), 0);
    assert_int_equal(delta_drain(rig->delta), 0);
    assert_parity_right(rig);
}

static void a_member_absent_while_its_deferred_write_is_redone_has_missed_it(void **state)
{
    (void)state;
    crash_at_every_write(CRASH_POWER_CUT, serve_guarded, change_a_block,
                         assert_stable_as_its_member_leaves_and_returns);
}

/* The cut may take away the mark that voids the delta, which leaves only the image to do so. */
static struct rig *cut_after_overwriting_a_delta(void)
{
    struct rig *rig = serve_guarded();

    change_a_block(rig);
    restart(rig);
    assert_int_equal(rig_write(rig, blocks(0, 1)), 0);
    rig_crash(rig, CRASH_POWER_CUT);
    return rig;
}

static void assert_drained_parity_right(struct rig *rig)
{
    rig_start(rig);
    assert_int_equal(delta_drain(rig->delta), 0);
    assert_parity_right(rig);
}

static void a_kill_in_recovery_brings_no_void_delta_back(void **state)
{
    (void)state;
    for (int round = 0; round < 8; round++)
        crash_at_every_write(CRASH_KILL, cut_after_overwriting_a_delta, rig_start,
                             assert_drained_parity_right);
}

static struct rig *kill_after_overwriting_a_journalled_block(void)
{
    struct rig *rig = serve(usual_shape(5, 0));

    lose_member(rig, 1);
    restart(rig);
    for (int version = 0; version < 3; version++)
        assert_int_equal(rig_write(rig, blocks(0, 1)), 0);
    assert_int_equal(rig_flush(rig), 0);
    rig_crash(rig, CRASH_KILL);
    return rig;
}

static void assert_first_block_reads_without_a_replay(struct rig *rig)
{
    rig->read_only = true;
    rig_start(rig);
    assert_int_equal(rig_read(rig, blocks(0, 1)), 0);
}

static void a_journal_replay_that_is_cut_short_sets_no_block_back(void **state)
{
    (void)state;
    crash_at_every_write(CRASH_KILL, kill_after_overwriting_a_journalled_block, rig_start,
                         assert_first_block_reads_without_a_replay);
}

static void a_flush_does_not_vouch_for_the_cache_of_a_member_that_may_return(void **state)
{
    (void)state;
    struct rig *rig = serve(usual_shape(5, 0));

    assert_int_equal(rig_write(rig, blocks(0, 16)), 0);
    rig_crash(rig, CRASH_KILL);
    lose_member(rig, 0);
    rig_start(rig);
    assert_int_equal(rig_flush(rig), -EIO);
    assert_int_equal(rig_flush(rig), 0);

    rig->disks[0]->faults.down = false;
    restart(rig);
    assert_int_equal(rig_read_all(rig), 0);
    rig_destroy(rig);
}

static void the_stamp_rises_in_every_run_that_writes(void **state)
{
    (void)state;
    struct rig *rig = serve(usual_shape(5, 0));

    for (int run = 0; run < 20; run++) {
        uint64_t stamp = device_identify(rig->device).stamp;
        assert_int_equal(rig_write(rig, blocks(7, 1)), 0);
        restart(rig);
        assert_true(device_identify(rig->device).stamp > stamp);
    }
    rig_destroy(rig);
}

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

static void assert_whole(struct rig *rig)
{
    rig_start(rig);
    assert_int_equal(rig_read_all(rig), 0);
}

static void a_power_cut_anywhere_in_a_replace_loses_nothing(void **state)
{
    (void)state;
    crash_at_every_write(CRASH_POWER_CUT, serve_small, replace_a_working_member, assert_whole);
}

static void crash_in_the_first_write(struct rig *rig, enum crash_kind kind, uint64_t write)
{
    rig_start(rig);
    rig->host.crash_kind = kind;
    rig->host.crash_at_write = rig->host.writes + write;
    rig_write(rig, blocks(0, 1));
    rig_crash(rig, kind);
}

static void a_kill_and_then_a_cut_never_tear_both_headers(void **state)
{
    (void)state;
    struct rig_shape shape = {5, 3, 16 * KIB, 64 * KIB, 0, false, 0};
    struct rig *rig = rig_create(&shape);

    for (int round = 0; round < 2000; round++) {
        crash_in_the_first_write(rig, CRASH_KILL, dice_between(1, 8));
        crash_in_the_first_write(rig, CRASH_POWER_CUT, dice_between(1, 8));
    }
    rig_start(rig);
    assert_int_equal(rig_status(rig).health, RAID_HEALTHY);
    rig_destroy(rig);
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

static void assert_plan_refused(uint32_t level, uint32_t count, uint64_t chunk_bytes,
                                uint64_t size_bytes, const char *words)
{
    struct device device = {.path = "disk", .size_bytes = size_bytes};
    struct device *members[RAID_MAX_MEMBERS + 1];
    struct raid_format_request request = {NULL, members, count, level, chunk_bytes};
    struct raid_shape shape;
    struct error error = {""};

    for (size_t i = 0; i < COUNT_OF(members); i++)
        members[i] = &device;
    assert_int_not_equal(raid_plan(&request, &shape, &error), 0);
    assert_non_null(strstr(error.text, words));
}

static void impossible_shapes_are_refused(void **state)
{
    (void)state;
    assert_plan_refused(4, 4, 0, GIB, "choose 5 or 6");
    assert_plan_refused(5, 2, 0, GIB, "3 to 16 members");
    assert_plan_refused(6, 2, 0, GIB, "3 to 16 members");
    assert_plan_refused(6, 17, 0, GIB, "3 to 16 members");
    assert_plan_refused(5, 3, 12 * KIB, GIB, "power of two");
    assert_plan_refused(5, 3, 2 * MIB, GIB, "power of two");
    assert_plan_refused(5, 3, 0, 256 * KIB, "needs at least");
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_member_that_missed_writes_is_not_trusted),
        cmocka_unit_test(a_member_restored_from_an_old_copy_is_not_trusted),
        cmocka_unit_test(headers_that_reached_only_one_member_are_brought_to_the_rest),
        cmocka_unit_test(one_damaged_header_is_outlived_and_two_cost_the_member),
        cmocka_unit_test(a_newer_version_or_an_unknown_feature_is_refused_untouched),
        cmocka_unit_test(wrong_sets_of_members_are_refused_untouched),
        cmocka_unit_test(halves_that_were_each_written_alone_are_refused),
        cmocka_unit_test(no_delta_is_made_against_what_the_members_may_have_dropped),
        cmocka_unit_test(a_drain_leaves_dropped_writes_for_the_next_flush_to_report),
        cmocka_unit_test(a_member_absent_while_its_deferred_write_is_redone_has_missed_it),
        cmocka_unit_test(a_kill_in_recovery_brings_no_void_delta_back),
        cmocka_unit_test(a_journal_replay_that_is_cut_short_sets_no_block_back),
        cmocka_unit_test(a_flush_does_not_vouch_for_the_cache_of_a_member_that_may_return),
        cmocka_unit_test(the_stamp_rises_in_every_run_that_writes),
        cmocka_unit_test(a_rebuild_resumes_after_a_restart),
        cmocka_unit_test(a_power_cut_anywhere_in_a_replace_loses_nothing),
        cmocka_unit_test(a_kill_and_then_a_cut_never_tear_both_headers),
        cmocka_unit_test(replace_refuses_what_would_cost_data),
        cmocka_unit_test(a_member_that_dies_before_a_resync_can_be_replaced),
        cmocka_unit_test(a_hung_member_is_waited_for_only_once),
        cmocka_unit_test(a_bad_sector_is_read_from_parity_and_rewritten),
        cmocka_unit_test(a_bad_sector_met_by_a_rebuild_costs_only_its_row),
        cmocka_unit_test(a_raid6_scrub_finds_the_corrupt_member_in_each_row),
        cmocka_unit_test(a_scrub_reports_the_rows_in_which_it_cannot_blame_a_block),
        cmocka_unit_test(a_read_only_scrub_counts_and_a_writable_one_repairs),
        cmocka_unit_test(impossible_shapes_are_refused),
    };

    (void)argc;
    cases_start(argv[0]);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
