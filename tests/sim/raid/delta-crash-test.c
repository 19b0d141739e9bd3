/* Deferred parity after a kill or a power cut at any write. */
#include <string.h>

#include "tests/sim/dice.h"
#include "tests/sim/raid/cases.h"

static void deltas_outlive_a_stop_a_kill_and_a_quiet_power_cut(void **state)
{
    (void)state;
    for (int how = 0; how < 3; how++) {
        struct rig *rig = serve_stale(5);

        assert_int_equal(rig_write(rig, blocks(250, 20)), 0);
        if (how == 2)
            rig_settle(rig);
        if (how == 0)
            assert_int_equal(rig_stop(rig), 0);
        else
            rig_crash(rig, how == 1 ? CRASH_KILL : CRASH_POWER_CUT);
        lose_member(rig, 3);
        rig_start(rig);
        assert_int_equal(delta_status(rig->delta).stale_stripes, 4);
        assert_int_equal(rig_read_all(rig), 0);
        rig_destroy(rig);
    }
}

static struct rig *serve_synced(void)
{
    return serve_small_stale(6, true);
}

static struct rig *serve_unsynced(void)
{
    return serve_small_stale(6, false);
}

static struct rig *serve_degraded(void)
{
    struct rig *rig = serve_small_stale(6, false);
    lose_member(rig, 0);
    assert_int_equal(rig_read_all(rig), 0);
    return rig;
}

static void do_a_bit_of_everything(struct rig *rig)
{
    rig_change(rig, blocks(0, 1));
    rig_change(rig, quarter_of(0));
    rig_change(rig, quarter_of(4));
    rig_write(rig, blocks(8, 2));
    rig_change(rig, quarter_of(8));
    rig_flush(rig);
    rig_write(rig, blocks(12, 12));
    rig_change(rig, quarter_of(13));
    delta_drain(rig->delta);
}

static void assert_whole_without_a_member(struct rig *rig)
{
    lose_member(rig, dice_below(4));
    assert_whole(rig);
}

static void assert_put_right(struct rig *rig)
{
    assert_whole(rig);
    assert_int_equal(raid_wait(rig->raid, NULL, NULL), 0);
    lose_member(rig, dice_below(4));
    assert_int_equal(rig_read_all(rig), 0);
}

static void assert_no_resync(struct rig *rig)
{
    assert_whole(rig);
    assert_true(rig_status(rig).whole);
    assert_parity_right(rig);
}

/* The model sees to it that no block is garbage. */
static void assert_only_that_member_suffers(struct rig *rig)
{
    uint32_t lost = dice_below(4);

    lose_member(rig, lost);
    rig_start(rig);
    for (uint64_t block = 0; block < rig->size_bytes / BLOCK_BYTES; block++)
        assert_true(!rig_read(rig, blocks(block, 1)) ||
                    (member_of(rig, block) == lost && block < 24));
}

static void stale_stripes_are_put_right_after_any_power_cut(void **state)
{
    (void)state;
    crash_at_every_write(CRASH_POWER_CUT, serve_unsynced, do_a_bit_of_everything, assert_put_right);
}

static void no_kill_needs_a_resync(void **state)
{
    (void)state;
    crash_at_every_write(CRASH_KILL, serve_unsynced, do_a_bit_of_everything, assert_no_resync);
}

static void with_delta_sync_a_member_may_die_in_any_crash(void **state)
{
    (void)state;
    for (int round = 0; round < 4; round++)
        crash_at_every_write(round ? CRASH_POWER_CUT : CRASH_KILL, serve_synced,
                             do_a_bit_of_everything, assert_whole_without_a_member);
}

static void write_a_row(struct rig *rig)
{
    rig_write(rig, blocks(16, 4));
}

static void assert_whole_after_a_cut_in_recovery(struct rig *rig)
{
    lose_member(rig, 1);
    rig->host.crash_kind = CRASH_POWER_CUT;
    rig->host.crash_at_write = rig->host.writes + dice_between(14, 30);
    rig_start(rig);
    rig_crash(rig, CRASH_POWER_CUT);
    assert_whole(rig);
}

static void records_that_a_kill_left_uncommitted_are_durable_before_their_replay(void **state)
{
    (void)state;
    for (int round = 0; round < 4; round++)
        crash_at_every_write(CRASH_KILL, serve_synced, write_a_row,
                             assert_whole_after_a_cut_in_recovery);
}

static struct rig *kill_after_overwriting_an_image(void)
{
    struct rig *rig = serve_synced();

    for (int version = 0; version < 3; version++)
        assert_int_equal(rig_write(rig, blocks(16, 1)), 0);
    assert_int_equal(rig_flush(rig), 0);
    rig_crash(rig, CRASH_KILL);
    return rig;
}

static struct rig *kill_after_a_delta_on_an_image(void)
{
    struct rig *rig = serve_synced();

    assert_int_equal(rig_write(rig, blocks(16, 1)), 0);
    change_blocks(rig, 16, 1);
    assert_int_equal(rig_flush(rig), 0);
    rig_crash(rig, CRASH_KILL);
    return rig;
}

static void assert_whole_without_the_shelf(struct rig *rig)
{
    fake_shelf_erase(&rig->shelf);
    assert_whole(rig);
}

static void a_replay_that_is_cut_short_sets_no_block_back(void **state)
{
    (void)state;
    crash_at_every_write(CRASH_KILL, kill_after_overwriting_an_image, rig_start,
                         assert_whole_without_the_shelf);
}

static void a_replay_that_is_cut_short_undoes_no_deferred_write(void **state)
{
    (void)state;
    crash_at_every_write(CRASH_KILL, kill_after_a_delta_on_an_image, rig_start,
                         assert_whole_without_the_shelf);
}

static void without_delta_sync_such_a_member_gives_eio_and_never_garbage(void **state)
{
    (void)state;
    crash_at_every_write(CRASH_POWER_CUT, serve_unsynced, do_a_bit_of_everything,
                         assert_only_that_member_suffers);
}

static void a_degraded_raid_works_as_with_delta_sync(void **state)
{
    (void)state;
    crash_at_every_write(CRASH_POWER_CUT, serve_degraded, do_a_bit_of_everything, assert_whole);
}

static struct rig *serve_synced_on_a_full_shelf(void)
{
    struct rig *rig = serve_synced();

    rig->shelf.full = true;
    change_blocks(rig, 0, 1);
    rig_settle(rig);
    return rig;
}

static struct rig *serve_degraded_on_a_starved_shelf(void)
{
    struct rig *rig = serve_degraded();
    rig->shelf.budget_pages = 3;
    return rig;
}

static void writes_stay_guarded_when_the_shelf_is_short_of_room(void **state)
{
    (void)state;
    crash_at_every_write(CRASH_POWER_CUT, serve_synced_on_a_full_shelf, do_a_bit_of_everything,
                         assert_whole_without_a_member);
    crash_at_every_write(CRASH_POWER_CUT, serve_degraded_on_a_starved_shelf, do_a_bit_of_everything,
                         assert_whole);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(deltas_outlive_a_stop_a_kill_and_a_quiet_power_cut),
        cmocka_unit_test(stale_stripes_are_put_right_after_any_power_cut),
        cmocka_unit_test(no_kill_needs_a_resync),
        cmocka_unit_test(with_delta_sync_a_member_may_die_in_any_crash),
        cmocka_unit_test(records_that_a_kill_left_uncommitted_are_durable_before_their_replay),
        cmocka_unit_test(a_replay_that_is_cut_short_sets_no_block_back),
        cmocka_unit_test(a_replay_that_is_cut_short_undoes_no_deferred_write),
        cmocka_unit_test(without_delta_sync_such_a_member_gives_eio_and_never_garbage),
        cmocka_unit_test(a_degraded_raid_works_as_with_delta_sync),
        cmocka_unit_test(writes_stay_guarded_when_the_shelf_is_short_of_room),
    };

    (void)argc;
    cases_start(argv[0]);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
