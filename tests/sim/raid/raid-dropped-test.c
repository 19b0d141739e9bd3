/* Writes that a member's cache has dropped, or may have. */
#include <errno.h>
#include <string.h>

#include "tests/sim/dice.h"
#include "tests/sim/raid/cases.h"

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

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(no_delta_is_made_against_what_the_members_may_have_dropped),
        cmocka_unit_test(a_drain_leaves_dropped_writes_for_the_next_flush_to_report),
        cmocka_unit_test(a_member_absent_while_its_deferred_write_is_redone_has_missed_it),
        cmocka_unit_test(a_kill_in_recovery_brings_no_void_delta_back),
        cmocka_unit_test(a_journal_replay_that_is_cut_short_sets_no_block_back),
        cmocka_unit_test(a_flush_does_not_vouch_for_the_cache_of_a_member_that_may_return),
    };

    (void)argc;
    cases_start(argv[0]);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
