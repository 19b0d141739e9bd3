/* The RAID by itself: its layout, the cost of its writes, and what it makes of crashes. */
#include <errno.h>
#include <string.h>

#include "tests/sim/dice.h"
#include "tests/sim/raid/cases.h"

static void write_at_random(struct rig *rig, int count)
{
    for (int i = 0; i < count; i++) {
        struct range range = {dice_below(rig->size_bytes),
                              dice_scale(2 * rig->device->stripe_bytes)};
        assert_int_equal(rig_write(rig, model_snap(rig->model, range)), 0);
    }
}

static void every_width_serves_without_as_many_members_as_it_has_parities(void **state)
{
    (void)state;
    for (uint32_t level = 5; level <= 6; level++) {
        for (uint32_t members = RAID_MIN_MEMBERS; members <= RAID_MAX_MEMBERS; members++) {
            struct rig *rig =
                serve((struct rig_shape){level, members, 8 * KIB, 128 * KIB, 0, 0, 0});

            for (uint32_t lost = 0; lost < level - 4; lost++) {
                write_at_random(rig, 10);
                lose_member(rig, (members / 2 + lost) % members);
            }
            write_at_random(rig, 10);
            assert_int_equal(rig_read_all(rig), 0);
            assert_int_equal(rig_status(rig).health, RAID_DEGRADED);
            assert_int_equal(rig_status(rig).tolerated_failures, 0);
            rig_destroy(rig);
        }
    }
}

static uint8_t times_two(uint8_t value)
{
    return (uint8_t)(value << 1 ^ (value & 0x80 ? 0x1d : 0));
}

static void the_members_hold_rotating_p_and_q_as_documented(void **state)
{
    (void)state;
    struct rig *rig = serve(usual_shape(6, 0));
    uint64_t data_offset = raid_layout(rig->raid)->data_offset;

    for (uint64_t at = 0; at < MIB; at += 509) {
        uint64_t stripe = at / (64 * KIB);
        uint8_t cells[5];
        uint8_t first;

        for (uint64_t column = 0; column < 5; column++)
            cells[column] = rig->disks[(column + 5 - stripe % 5) % 5]->bytes[data_offset + at];
        assert_int_equal(device_read(rig->device, &first, 1, stripe * 192 * KIB + at % (64 * KIB)),
                         0);
        assert_int_equal(cells[0], first);
        assert_int_equal(cells[3], cells[0] ^ cells[1] ^ cells[2]);
        assert_int_equal(cells[4], cells[0] ^ times_two(cells[1] ^ times_two(cells[2])));
    }
    rig_destroy(rig);
}

static void assert_write_costs(struct rig *rig, struct range range, uint64_t reads, uint64_t writes)
{
    /* The first time, the intent is raised too. */
    assert_int_equal(rig_write(rig, range), 0);
    struct traffic before = traffic(rig);
    assert_int_equal(rig_write(rig, range), 0);
    assert_int_equal(traffic_since(rig, before).reads, reads);
    assert_int_equal(traffic_since(rig, before).writes, writes);
}

static void each_write_takes_the_way_that_reads_less(void **state)
{
    (void)state;
    struct rig *rig = serve(usual_shape(5, 0));

    assert_write_costs(rig, blocks(3, 1), 2, 2);
    assert_write_costs(rig, blocks(0, 48), 1, 4);
    assert_write_costs(rig, blocks(64, 64), 0, 5);

    struct raid_status status = rig_status(rig);
    assert_int_equal(status.read_modify_writes, 2);
    assert_int_equal(status.reconstruct_writes, 2);
    assert_int_equal(status.full_stripe_writes, 2);
    assert_parity_right(rig);
    rig_destroy(rig);
}

static void intents_cost_next_to_nothing_under_flushed_random_writes(void **state)
{
    (void)state;
    struct rig *rig = serve(usual_shape(5, 0));
    struct traffic before = traffic(rig);

    for (int i = 0; i < 2000; i++) {
        assert_int_equal(rig_write(rig, blocks(dice_below(1024), 1)), 0);
        assert_int_equal(rig_flush(rig), 0);
        raid_step(rig->raid);
    }
    assert_in_range(traffic_since(rig, before).writes, 4000, 4400);
    rig_destroy(rig);
}

static void parity_is_made_right_after_formatting_used_disks(void **state)
{
    (void)state;
    struct rig_shape shape = usual_shape(6, 0);
    struct rig *rig = rig_create(&shape);

    dice_fill(rig->disks[2]->bytes, rig->disks[2]->device.size_bytes);
    assert_int_equal(rig_format(rig, NULL), 0);
    rig_start(rig);
    assert_int_equal(rig_status(rig).unsynced_stripes, 16);
    assert_int_equal(rig_status(rig).tolerated_failures, 0);
    assert_int_equal(rig_write(rig, blocks(0, 700)), 0);
    rig_settle(rig);
    assert_true(rig_status(rig).whole);
    assert_parity_right(rig);
    rig_destroy(rig);
}

static void a_power_cut_resyncs_only_where_writes_were_recent(void **state)
{
    (void)state;
    struct rig *rig = serve(usual_shape(5, 0));

    assert_int_equal(rig_write(rig, blocks(500, 100)), 0);
    rig_settle(rig);
    assert_int_equal(rig_write(rig, blocks(5, 20)), 0);
    rig_crash(rig, CRASH_POWER_CUT);
    rig_start(rig);
    assert_int_equal(rig_status(rig).unsynced_stripes, 1);
    rig_settle(rig);
    assert_parity_right(rig);
    rig_destroy(rig);
}

/* Leaves the 16 blocks that member1 holds of the first stripe unprovable. */
static struct rig *lose_a_member_in_a_power_cut(void)
{
    struct rig *rig = serve(usual_shape(5, 0));

    assert_int_equal(rig_write(rig, blocks(3, 1)), 0);
    rig_crash(rig, CRASH_POWER_CUT);
    lose_member(rig, 1);
    rig_start(rig);
    return rig;
}

static void unproven_blocks_give_eio_through_rebuild_and_restart_until_rewritten(void **state)
{
    (void)state;
    struct rig *rig = lose_a_member_in_a_power_cut();

    assert_int_equal(rig_read_all(rig), 16);
    assert_int_equal(rig_status(rig).health, RAID_FAILED);
    rebuild(rig, 1);
    restart(rig);
    rig_settle(rig);
    assert_int_equal(rig_read_all(rig), 16);
    assert_int_equal(rig_status(rig).lost_bytes, 16 * BLOCK_BYTES);

    struct range sector = {16 * BLOCK_BYTES, SECTOR_BYTES};
    assert_int_equal(device_write(rig->device, "x", 1, sector.offset), -EIO);
    assert_int_equal(rig_write(rig, sector), 0);
    assert_int_equal(rig_read(rig, sector), 0);
    assert_int_equal(rig_status(rig).lost_bytes, 16 * BLOCK_BYTES - SECTOR_BYTES);
    assert_int_equal(rig_overwrite_lost(rig, false), 0);
    assert_int_equal(rig_status(rig).health, RAID_HEALTHY);
    assert_int_equal(rig_read_all(rig), 0);
    rig_destroy(rig);
}

static void accepting_the_loss_gives_zeros(void **state)
{
    (void)state;
    struct rig *rig = lose_a_member_in_a_power_cut();

    assert_int_equal(rig_overwrite_lost(rig, true), 0);
    assert_int_equal(rig_status(rig).health, RAID_DEGRADED);
    rig_crash(rig, CRASH_POWER_CUT);
    rig_start(rig);
    assert_int_equal(rig_read_all(rig), 0);
    rig_destroy(rig);
}

static void unproven_blocks_return_with_their_member(void **state)
{
    (void)state;
    struct rig *rig = lose_a_member_in_a_power_cut();

    assert_int_equal(rig_read_all(rig), 16);
    rig_settle(rig);
    assert_int_equal(rig_stop(rig), 0);
    rig->disks[1]->faults.down = false;
    rig_start(rig);
    assert_int_equal(rig_read_all(rig), 0);
    rig_destroy(rig);
}

static struct rig *serve_degraded(void)
{
    struct rig_shape shape = {6, 5, 16 * KIB, 64 * KIB, 0, false, 0};
    struct rig *rig = rig_create(&shape);

    lose_member(rig, 0);
    rig_start(rig);
    return rig;
}

static void write_around_the_hole(struct rig *rig)
{
    for (uint64_t block = 1; block < 24; block += 5)
        rig_write(rig, blocks(block, 1 + block % 7));
}

static void assert_whole_with_one_more_lost(struct rig *rig)
{
    lose_member(rig, dice_between(1, 4));
    rig_start(rig);
    assert_int_equal(rig_read_all(rig), 0);
}

static void a_degraded_raid_has_no_write_hole(void **state)
{
    (void)state;
    crash_at_every_write(CRASH_POWER_CUT, serve_degraded, write_around_the_hole,
                         assert_whole_with_one_more_lost);
}

static void a_passing_failure_of_a_needed_member_costs_nothing(void **state)
{
    (void)state;
    struct rig *rig = serve(usual_shape(5, 0));

    lose_member(rig, 0);
    assert_int_equal(rig_read_all(rig), 0);
    assert_int_equal(rig_write(rig, blocks(16, 1)), 0);
    rig->disks[1]->faults.write_errors = 1;
    assert_int_equal(rig_write(rig, blocks(16, 4)), -EIO);
    assert_int_equal(rig_flush(rig), -EIO);
    assert_int_equal(rig_read(rig, blocks(0, 1)), -EIO);
    assert_int_equal(rig_status(rig).health, RAID_FAILED);

    rig->disks[1]->faults.write_errors = 0;
    assert_int_equal(rig_read_all(rig), 0);
    assert_int_equal(rig_flush(rig), 0);
    assert_int_equal(rig_status(rig).health, RAID_DEGRADED);
    rig_destroy(rig);
}

static void a_full_file_system_under_every_member_takes_none_out(void **state)
{
    (void)state;
    struct rig *rig = serve(usual_shape(5, 0));

    assert_int_equal(rig_write(rig, blocks(0, 1)), 0);
    for (uint32_t i = 0; i < 5; i++)
        rig->disks[i]->faults.full = true;
    assert_int_equal(rig_write(rig, blocks(1, 1)), -ENOSPC);
    for (uint32_t i = 0; i < 5; i++)
        rig->disks[i]->faults.full = false;
    assert_parity_right(rig);
    assert_int_equal(rig_status(rig).health, RAID_HEALTHY);
    rig_destroy(rig);
}

static void a_loss_that_a_background_flush_meets_fails_the_next_flush(void **state)
{
    (void)state;
    struct rig *rig = serve(usual_shape(5, 0));

    assert_int_equal(rig_write(rig, blocks(0, 1)), 0);
    for (uint32_t i = 0; i < 5; i++)
        rig->disks[i]->owes_flush_error = true;
    rig_settle(rig);
    assert_int_equal(rig_flush(rig), -EIO);
    assert_int_equal(rig_flush(rig), 0);
    rig_destroy(rig);
}

static void the_identity_stays_and_the_stamp_follows_writes(void **state)
{
    (void)state;
    struct rig *rig = serve(usual_shape(5, 0));
    struct device_identity first = device_identify(rig->device);

    lose_member(rig, 3);
    rebuild(rig, 3);
    restart(rig);
    assert_int_equal(device_identify(rig->device).stamp, first.stamp);
    assert_int_equal(rig_write(rig, blocks(0, 1)), 0);
    restart(rig);
    assert_int_equal(device_identify(rig->device).id, first.id);
    assert_int_not_equal(device_identify(rig->device).stamp, first.stamp);
    rig_destroy(rig);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_width_serves_without_as_many_members_as_it_has_parities),
        cmocka_unit_test(the_members_hold_rotating_p_and_q_as_documented),
        cmocka_unit_test(each_write_takes_the_way_that_reads_less),
        cmocka_unit_test(intents_cost_next_to_nothing_under_flushed_random_writes),
        cmocka_unit_test(parity_is_made_right_after_formatting_used_disks),
        cmocka_unit_test(a_power_cut_resyncs_only_where_writes_were_recent),
        cmocka_unit_test(unproven_blocks_give_eio_through_rebuild_and_restart_until_rewritten),
        cmocka_unit_test(accepting_the_loss_gives_zeros),
        cmocka_unit_test(unproven_blocks_return_with_their_member),
        cmocka_unit_test(a_degraded_raid_has_no_write_hole),
        cmocka_unit_test(a_passing_failure_of_a_needed_member_costs_nothing),
        cmocka_unit_test(a_full_file_system_under_every_member_takes_none_out),
        cmocka_unit_test(a_loss_that_a_background_flush_meets_fails_the_next_flush),
        cmocka_unit_test(the_identity_stays_and_the_stamp_follows_writes),
    };

    (void)argc;
    cases_start(argv[0]);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
