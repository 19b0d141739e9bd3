/* Deferred parity: what it saves, when it is cleaned, and the failures of members and shelf. */
#include <string.h>

#include "cache-core/delta/ledger.h"
#include "common/bytes.h"
#include "common/checksum.h"
#include "tests/sim/dice.h"
#include "tests/sim/raid/cases.h"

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

/* The shelf has room for the writes, but none for the deltas that the cleaner copies forward. */
static void a_step_that_suspends_the_deltas_is_followed_by_cleaning_at_once(void **state)
{
    (void)state;
    struct rig *rig = serve(usual_shape(5, 16));

    change_blocks(rig, 100, 10);
    for (int i = 0; i < 1000 && !ledger_is_abandoned(rig->delta); i++) {
        change_blocks(rig, 0, 1);
        rig->shelf.full = true;
        while (delta_step(rig->delta, false))
            continue;
        rig->shelf.full = false;
    }
    assert_true(ledger_is_abandoned(rig->delta));
    assert_int_equal(delta_status(rig->delta).stale_stripes, 0);
    rig_destroy(rig);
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
        cmocka_unit_test(parity_is_made_current_when_the_shelf_is_gone_or_full),
        cmocka_unit_test(a_step_that_suspends_the_deltas_is_followed_by_cleaning_at_once),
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
