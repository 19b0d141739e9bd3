/* Deferred parity: what it saves, when it is cleaned, and every failure that it must outlive. */
#include <errno.h>
#include <string.h>

#include "common/bytes.h"
#include "common/checksum.h"
#include "tests/sim/dice.h"
#include "tests/sim/raid/cases.h"

enum {
    AMPLE_PAGES = 1000
};

static struct range quarter_of(uint64_t block)
{
    return (struct range){block * BLOCK_BYTES + KIB, KIB};
}

static void change_blocks(struct rig *rig, uint64_t first, uint64_t count)
{
    for (uint64_t block = first; block < first + count; block++)
        assert_int_equal(rig_change(rig, quarter_of(block)), 0);
}

/* The first four stripes are stale in every column. */
static struct rig *serve_stale(uint32_t level)
{
    struct rig *rig = serve(usual_shape(level, AMPLE_PAGES));

    change_blocks(rig, 0, 4 * rig->device->stripe_bytes / BLOCK_BYTES);
    assert_int_equal(delta_status(rig->delta).stale_stripes, 4);
    return rig;
}

static bool base_serves(struct rig *rig, uint64_t block)
{
    uint8_t patched[BLOCK_BYTES];
    uint8_t present[BLOCK_BYTES];

    memcpy(patched, rig->bases + block * BLOCK_BYTES, BLOCK_BYTES);
    if (delta_patch(rig->delta, block, patched))
        return false;
    assert_int_equal(device_read(rig->device, present, BLOCK_BYTES, block * BLOCK_BYTES), 0);
    assert_memory_equal(patched, present, BLOCK_BYTES);
    return true;
}

static void assert_current_without_deltas(struct rig *rig)
{
    assert_int_equal(rig_stop(rig), 0);
    lose_member(rig, 1);
    assert_int_equal(rig_open(rig, false, NULL), 0);
    assert_int_equal(rig_read_all(rig), 0);
}

static void a_write_hit_costs_one_disk_write_and_no_commit(void **state)
{
    (void)state;
    struct rig *rig = serve_stale(6);
    struct traffic before = traffic(rig);
    uint64_t commits = rig->shelf.commits;

    change_blocks(rig, 0, 50);
    /* The reads are the rig's own, for the present contents. */
    assert_int_equal(traffic_since(rig, before).reads, 50);
    assert_int_equal(traffic_since(rig, before).writes, 50);
    assert_int_equal(rig->shelf.commits, commits);
    assert_int_equal(delta_status(rig->delta).deltas, 192);
    assert_true(base_serves(rig, 7));
    rig_destroy(rig);
}

/* Goes round the model, whose patterns make deltas that compress to next to nothing. */
static uint64_t flash_for_noise(uint64_t noise_bytes)
{
    struct rig *rig = serve(usual_shape(5, AMPLE_PAGES));
    uint8_t data[BLOCK_BYTES];

    for (uint64_t block = 0; block < 400; block++) {
        const uint8_t *base = rig->bases + block * BLOCK_BYTES;
        dice_fill(memcpy(data, base, BLOCK_BYTES), noise_bytes);
        assert_int_equal(delta_write(rig->delta, block, base, data), 0);
        assert_true(base_serves(rig, block));
    }
    uint64_t stored_bytes = delta_status(rig->delta).stored_bytes;
    rig_destroy(rig);
    return stored_bytes / 400;
}

static void deltas_are_packed_and_those_that_do_not_shrink_are_plain(void **state)
{
    (void)state;
    assert_in_range(flash_for_noise(KIB), KIB, KIB + 140);
    assert_in_range(flash_for_noise(BLOCK_BYTES), BLOCK_BYTES, BLOCK_BYTES + 140);
}

static void lazy_leaves_an_idle_raid_stale_and_idle_does_not(void **state)
{
    (void)state;
    struct rig *rig = serve_stale(5);

    rig_settle(rig);
    assert_int_equal(delta_status(rig->delta).stale_stripes, 4);
    rig->options.destage = DESTAGE_IDLE;
    delta_set_options(rig->delta, &rig->options);
    assert_false(delta_step(rig->delta, false));

    struct traffic before = traffic(rig);
    assert_true(delta_step(rig->delta, true));
    assert_int_equal(delta_status(rig->delta).stale_stripes, 0);
    assert_int_equal(traffic_since(rig, before).reads, 4);
    assert_true(base_serves(rig, 7));
    assert_current_without_deltas(rig);
    rig_destroy(rig);
}

static void the_log_keeps_to_its_budget_and_the_hot_blocks_to_their_deltas(void **state)
{
    (void)state;
    struct rig *rig = serve(usual_shape(5, 32));

    for (uint64_t cold = 64; cold < 1024; cold++) {
        change_blocks(rig, cold, 1);
        change_blocks(rig, cold % 8, 1);
    }
    assert_in_range(rig->shelf.most_pages, 20, 32);
    assert_int_equal(delta_status(rig->delta).deferred_writes, 2 * 960);

    /* Had a hot block's parity been updated, its delta would be against a later version. */
    assert_int_equal(rig_stop(rig), 0);
    lose_member(rig, 0);
    rig_start(rig);
    assert_true(base_serves(rig, 3));
    assert_false(base_serves(rig, 100));
    assert_int_equal(rig_read_all(rig), 0);
    rig_destroy(rig);
}

static void a_few_cold_deltas_are_copied_forward_rather_than_cleaned(void **state)
{
    (void)state;
    struct rig *rig = serve(usual_shape(5, 16));

    change_blocks(rig, 100, 10);
    for (int i = 0; i < 1000; i++) {
        change_blocks(rig, 0, 1);
        while (delta_step(rig->delta, false))
            continue;
    }
    assert_int_equal(delta_status(rig->delta).deltas, 11);
    assert_true(base_serves(rig, 105));
    assert_in_range(rig->shelf.page_count, 1, 13);
    rig_destroy(rig);
}

static void a_block_whose_base_left_the_cache_gets_a_new_one(void **state)
{
    (void)state;
    struct rig *rig = serve_stale(5);

    rig->has_base[9] = false;
    change_blocks(rig, 9, 3);
    assert_false(base_serves(rig, 9));
    change_blocks(rig, 9, 1);
    change_blocks(rig, 9, 1);
    assert_true(base_serves(rig, 9));
    rig_destroy(rig);
}

static void present_contents_that_contradict_the_delta_are_not_believed(void **state)
{
    (void)state;
    struct rig *rig = serve_stale(5);
    uint8_t data[BLOCK_BYTES];

    assert_int_equal(device_read(rig->device, data, BLOCK_BYTES, 0), 0);
    assert_int_equal(delta_write(rig->delta, 0, rig->bases, data), 0);
    lose_member(rig, 1);
    assert_int_equal(rig_read_all(rig), 0);
    rig_destroy(rig);
}

static void members_lost_under_stale_parity_cost_nothing(void **state)
{
    (void)state;
    for (uint32_t lost = 1; lost < 32; lost++) {
        if (mask_count(lost) > 2)
            continue;
        struct rig *rig = serve_stale(4 + mask_count(lost));
        MASK_EACH (index, lost)
            lose_member(rig, index);
        assert_int_equal(rig_read_all(rig), 0);
        assert_int_equal(delta_status(rig->delta).stale_stripes, 4);
        rig_destroy(rig);
    }
}

static void parity_is_brought_up_to_date_before_a_rebuild(void **state)
{
    (void)state;
    struct rig *rig = serve_stale(5);

    lose_member(rig, 2);
    assert_int_equal(rig_replace(rig, 2, NULL), 0);
    assert_int_equal(delta_status(rig->delta).stale_stripes, 0);
    assert_int_equal(rig_status(rig).members[2].writes, 1);
    assert_int_equal(raid_wait(rig->raid, NULL, NULL), 0);
    assert_current_without_deltas(rig);
    rig_destroy(rig);
}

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

/* Sweeps */

static struct rig *serve_small(bool sync)
{
    struct rig *rig = serve((struct rig_shape){5, 4, 16 * KIB, 64 * KIB, 64, sync, 0});
    change_blocks(rig, 0, 6);
    return rig;
}

static struct rig *serve_synced(void)
{
    return serve_small(true);
}

static struct rig *serve_unsynced(void)
{
    return serve_small(false);
}

static struct rig *serve_degraded(void)
{
    struct rig *rig = serve_small(false);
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

static void assert_whole(struct rig *rig)
{
    rig_start(rig);
    assert_int_equal(rig_read_all(rig), 0);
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

/* The shelf's own failures */

static void parity_is_made_current_when_the_shelf_is_gone_or_full(void **state)
{
    (void)state;
    for (int gone = 0; gone < 2; gone++) {
        struct rig *rig = serve_stale(5);

        rig->shelf.gone = gone;
        rig->shelf.full = true;
        change_blocks(rig, 200, 100);
        rig_settle(rig);
        assert_int_equal(delta_status(rig->delta).stale_stripes, 0);

        rig->shelf.gone = rig->shelf.full = false;
        rig_settle(rig);
        assert_int_equal(rig->shelf.page_count, 2);
        change_blocks(rig, 500, 1);
        assert_int_equal(delta_status(rig->delta).stale_stripes, 1);
        assert_int_equal(delta_drain(rig->delta), 0);
        assert_current_without_deltas(rig);
        rig_destroy(rig);
    }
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

static void endangered_deltas_are_cleaned_at_once(void **state)
{
    (void)state;
    struct rig *rig = serve_stale(5);

    rig->shelf.endangered = true;
    while (delta_step(rig->delta, false))
        continue;
    assert_int_equal(delta_status(rig->delta).stale_stripes, 0);
    rig_destroy(rig);
}

static void a_member_lost_with_its_deltas_costs_only_the_stale_rows(void **state)
{
    (void)state;
    struct rig *rig = serve(usual_shape(5, AMPLE_PAGES));

    change_blocks(rig, 0, 12);
    /* The log's head page is in memory too. Fill it with deltas that the member has no part in. */
    for (int i = 0; i < 100; i++)
        change_blocks(rig, 2 * 64, 1);
    rig->shelf.gone = true;
    lose_member(rig, 2);
    assert_int_equal(rig_read_all(rig), 12);
    rebuild(rig, 2);
    assert_int_equal(rig_read_all(rig), 12);
    rig_destroy(rig);
}

static void a_lost_page_means_a_resync(void **state)
{
    (void)state;
    struct rig *rig = serve_stale(5);

    assert_int_equal(rig_stop(rig), 0);
    rig->shelf.pages[3].lost = true;
    rig_start(rig);
    assert_int_equal(rig_status(rig).unsynced_stripes, 4);
    assert_false(base_serves(rig, 7));
    assert_int_equal(delta_drain(rig->delta), 0);
    assert_current_without_deltas(rig);
    rig_destroy(rig);
}

static void members_started_without_their_deltas_are_resynced_and_the_deltas_void(void **state)
{
    (void)state;
    struct rig *rig = serve_stale(5);

    assert_int_equal(rig_stop(rig), 0);
    assert_int_equal(rig_open(rig, false, NULL), 0);
    assert_int_equal(rig_status(rig).unsynced_stripes, 4);
    assert_int_equal(raid_wait(rig->raid, NULL, NULL), 0);

    restart(rig);
    assert_int_equal(delta_status(rig->delta).deltas, 0);
    assert_current_without_deltas(rig);
    rig_destroy(rig);
}

static void stale_parity_is_not_trusted_without_deltas_which_may_yet_save_it(void **state)
{
    (void)state;
    struct rig *rig = serve_stale(5);

    assert_int_equal(rig_stop(rig), 0);
    lose_member(rig, 0);
    assert_int_equal(rig_open(rig, false, NULL), 0);
    rig_settle(rig);
    assert_int_equal(rig_read_all(rig), 4 * 16);
    restart(rig);
    assert_int_equal(rig_read_all(rig), 0);
    rig_destroy(rig);
}

/* The power fails when the lowered intents have reached member2 alone. */
static void deltas_are_kept_while_an_absent_member_may_vouch_for_them(void **state)
{
    (void)state;
    static uint8_t raised[5][MEMBER_JOURNAL_OFFSET];
    struct rig *rig = serve_stale(5);

    for (uint32_t i = 0; i < 5; i++)
        memcpy(raised[i], rig->disks[i]->bytes, sizeof(raised[i]));
    assert_int_equal(rig_stop(rig), 0);
    MASK_EACH (i, mask_below(5) & ~mask_of(2))
        memcpy(rig->disks[i]->bytes, raised[i], sizeof(raised[i]));
    fake_shelf_cut_power(&rig->shelf);

    lose_member(rig, 2);
    rig_start(rig);
    rig_settle(rig);
    rig->disks[2]->faults.down = false;
    restart(rig);
    assert_int_equal(delta_drain(rig->delta), 0);
    assert_current_without_deltas(rig);
    rig_destroy(rig);
}

static void background_work_does_not_shut_out_a_member_that_has_the_only_copy(void **state)
{
    (void)state;
    struct rig *rig = serve_stale(5);

    rig_settle(rig);
    change_blocks(rig, 500, 1);
    rig_crash(rig, CRASH_POWER_CUT);
    lose_member(rig, 1);
    rig_start(rig);
    rig_settle(rig);
    assert_int_equal(rig_read_all(rig), 16);

    rig->disks[1]->faults.down = false;
    restart(rig);
    assert_int_equal(rig_read_all(rig), 0);
    rig_destroy(rig);
}

static void writes_are_logged_again_once_an_awaited_member_is_replaced(void **state)
{
    (void)state;
    struct rig *rig = serve_stale(5);

    rig_crash(rig, CRASH_POWER_CUT);
    lose_member(rig, 1);
    rig_start(rig);
    rebuild(rig, 1);
    change_blocks(rig, 500, 1);
    assert_int_equal(delta_status(rig->delta).deferred_writes, 1);
    rig_destroy(rig);
}

static void pages_of_a_newer_format_are_refused_untouched(void **state)
{
    (void)state;
    struct rig *rig = serve_stale(5);

    assert_int_equal(rig_stop(rig), 0);
    for (size_t i = 0; i < rig->shelf.page_count; i++) {
        uint8_t *page = rig->shelf.pages[i].bytes;
        struct encoder out = encoder_over(page + 4, 4);
        page[8]++;
        put_u32(&out, checksum_bytes(UINT32_MAX, page + 8, BLOCK_BYTES - 8));
    }
    uint64_t changes = rig->shelf.changes;
    assert_open_refused(rig, "newer format");
    assert_int_equal(rig->shelf.changes, changes);
    rig_destroy(rig);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_write_hit_costs_one_disk_write_and_no_commit),
        cmocka_unit_test(deltas_are_packed_and_those_that_do_not_shrink_are_plain),
        cmocka_unit_test(lazy_leaves_an_idle_raid_stale_and_idle_does_not),
        cmocka_unit_test(the_log_keeps_to_its_budget_and_the_hot_blocks_to_their_deltas),
        cmocka_unit_test(a_few_cold_deltas_are_copied_forward_rather_than_cleaned),
        cmocka_unit_test(a_block_whose_base_left_the_cache_gets_a_new_one),
        cmocka_unit_test(present_contents_that_contradict_the_delta_are_not_believed),
        cmocka_unit_test(members_lost_under_stale_parity_cost_nothing),
        cmocka_unit_test(parity_is_brought_up_to_date_before_a_rebuild),
        cmocka_unit_test(deltas_outlive_a_stop_a_kill_and_a_quiet_power_cut),
        cmocka_unit_test(stale_stripes_are_put_right_after_any_power_cut),
        cmocka_unit_test(no_kill_needs_a_resync),
        cmocka_unit_test(with_delta_sync_a_member_may_die_in_any_crash),
        cmocka_unit_test(records_that_a_kill_left_uncommitted_are_durable_before_their_replay),
        cmocka_unit_test(a_replay_that_is_cut_short_sets_no_block_back),
        cmocka_unit_test(a_replay_that_is_cut_short_undoes_no_deferred_write),
        cmocka_unit_test(without_delta_sync_such_a_member_gives_eio_and_never_garbage),
        cmocka_unit_test(a_degraded_raid_works_as_with_delta_sync),
        cmocka_unit_test(parity_is_made_current_when_the_shelf_is_gone_or_full),
        cmocka_unit_test(writes_stay_guarded_when_the_shelf_is_short_of_room),
        cmocka_unit_test(endangered_deltas_are_cleaned_at_once),
        cmocka_unit_test(a_member_lost_with_its_deltas_costs_only_the_stale_rows),
        cmocka_unit_test(a_lost_page_means_a_resync),
        cmocka_unit_test(members_started_without_their_deltas_are_resynced_and_the_deltas_void),
        cmocka_unit_test(stale_parity_is_not_trusted_without_deltas_which_may_yet_save_it),
        cmocka_unit_test(deltas_are_kept_while_an_absent_member_may_vouch_for_them),
        cmocka_unit_test(background_work_does_not_shut_out_a_member_that_has_the_only_copy),
        cmocka_unit_test(writes_are_logged_again_once_an_awaited_member_is_replaced),
        cmocka_unit_test(pages_of_a_newer_format_are_refused_untouched),
    };

    (void)argc;
    cases_start(argv[0]);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
