/* Which members the RAID believes, when their headers differ. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "redundancy/raid/members.h"
#include "redundancy/raid/sync.h"
#include "tests/sim/dice.h"
#include "tests/sim/raid/cases.h"
#include "tests/sim/report.h"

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

static uint64_t generation_of(struct rig *rig, uint32_t index)
{
    struct raid_header header;
    uint32_t slot;

    assert_int_equal(raid_header_read(&rig->disks[index]->device, &header, &slot, NULL), 0);
    return header.generation;
}

/* Its header from the failed attempt calls it online, and would win a tie if it were listed first.
 */
static void nor_is_one_that_alone_got_a_header_which_then_failed(void **state)
{
    (void)state;
    for (uint32_t stale = 0; stale < 5; stale++) {
        struct rig *rig = serve(usual_shape(5, 0));

        /* The first headers of a run have their own guard against this. */
        assert_int_equal(sync_headers(rig->raid), 0);
        for (uint32_t i = 0; i < rig->shape.members; i++)
            rig->disks[i]->faults.full = i != stale;
        assert_int_equal(sync_headers(rig->raid), -EIO);
        for (uint32_t i = 0; i < rig->shape.members; i++)
            rig->disks[i]->faults.full = false;

        assert_true(members_drop(rig->raid, mask_of(stale), "cannot be read"));
        assert_int_equal(sync_roster(rig->raid), 0);
        assert_true(generation_of(rig, stale) < generation_of(rig, (stale + 1) % 5));
        rig_crash(rig, CRASH_KILL);
        rig_start(rig);
        assert_int_equal(health_of(rig, stale), RAID_MEMBER_FAILED);
        rig_destroy(rig);
    }
}

/* A run whose headers reach one member, and of which nothing lands on the others. */
static void run_and_reach_only(struct rig *rig, uint32_t reached)
{
    uint8_t *copies[5];

    for (uint32_t i = 0; i < COUNT_OF(copies); i++) {
        copies[i] = copy_of(rig->disks[i]);
        rig->disks[i]->faults.full = i != reached;
    }
    assert_int_equal(rig_open(rig, false, NULL), 0);
    assert_int_equal(sync_headers(rig->raid), -EIO);
    rig_crash(rig, CRASH_KILL);
    for (uint32_t i = 0; i < COUNT_OF(copies); i++) {
        if (i != reached)
            memcpy(rig->disks[i]->bytes, copies[i], rig->disks[i]->device.size_bytes);
        rig->disks[i]->faults.full = false;
        free(copies[i]);
    }
}

static void assert_outbid_by_a_run_without_it(struct rig *rig, uint32_t stale)
{
    lose_member(rig, stale);
    rig_start(rig);
    assert_int_equal(sync_headers(rig->raid), 0);
    rig_crash(rig, CRASH_KILL);
    rig->disks[stale]->faults.down = false;
    assert_true(generation_of(rig, stale) < generation_of(rig, (stale + 1) % rig->shape.members));
    rig_start(rig);
    assert_int_equal(health_of(rig, stale), RAID_MEMBER_FAILED);
    rig_destroy(rig);
}

static void nor_is_one_that_got_the_headers_of_many_runs_alone(void **state)
{
    struct rig *rig = serve(usual_shape(5, 0));

    (void)state;
    assert_int_equal(rig_stop(rig), 0);
    for (int run = 0; run < 6; run++)
        run_and_reach_only(rig, 0);
    assert_outbid_by_a_run_without_it(rig, 0);
}

static void nor_is_one_that_got_ahead_while_another_was_behind_and_away(void **state)
{
    struct rig *rig = serve(usual_shape(5, 0));

    (void)state;
    assert_int_equal(sync_headers(rig->raid), 0);
    uint8_t *behind = copy_of(rig->disks[4]);
    assert_int_equal(sync_headers(rig->raid), 0);
    rig_crash(rig, CRASH_KILL);
    memcpy(rig->disks[4]->bytes, behind, rig->disks[4]->device.size_bytes);
    free(behind);

    lose_member(rig, 4);
    run_and_reach_only(rig, 0);
    rig->disks[4]->faults.down = false;
    assert_outbid_by_a_run_without_it(rig, 0);
}

/* As when a flush has failed, and dropped the header from the caches of the others. */
static void nor_is_one_that_got_ahead_of_a_header_which_was_then_dropped(void **state)
{
    struct rig *rig = serve(usual_shape(5, 0));
    uint8_t *copies[5];

    (void)state;
    assert_int_equal(sync_headers(rig->raid), 0);
    for (uint32_t i = 0; i < 5; i++)
        copies[i] = copy_of(rig->disks[i]);
    assert_int_equal(sync_headers(rig->raid), 0);
    rig_crash(rig, CRASH_KILL);

    run_and_reach_only(rig, 0);
    for (uint32_t i = 0; i < 5; i++) {
        if (i)
            memcpy(rig->disks[i]->bytes, copies[i], rig->disks[i]->device.size_bytes);
        free(copies[i]);
    }
    assert_outbid_by_a_run_without_it(rig, 0);
}

/* Whichever wins the tie, a later start without that member must not find an intent raised. */
static void headers_of_one_generation_that_differ_are_written_again(void **state)
{
    (void)state;
    for (uint32_t raised = 0; raised < 5; raised++) {
        struct rig *rig = serve(usual_shape(5, 0));
        struct disk *disk = rig->disks[raised];
        struct raid_header header;
        uint32_t slot;

        assert_int_equal(rig_stop(rig), 0);
        assert_int_equal(raid_header_read(&disk->device, &header, &slot, NULL), 0);
        header.intents[0] = INTENT_UNLOGGED;
        raid_header_encode(&header, disk->bytes + slot * HEADER_SLOT_SPACING_BYTES);

        rig_start(rig);
        rig_settle(rig);
        assert_int_equal(rig_stop(rig), 0);
        assert_int_equal(raid_header_read(&disk->device, &header, &slot, NULL), 0);
        assert_int_equal(header.intents[0], INTENT_NONE);
        rig_destroy(rig);
    }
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

/* Member 0 leaves with a write in its cache. The run that puts it out is killed at that write of
 * its headers, and the next run flushes. Returns whether that flush succeeded. */
static bool flush_past_a_member(struct rig *rig, bool replaces, uint64_t write)
{
    rig_crash(rig, CRASH_KILL);
    lose_member(rig, 0);
    rig_start(rig);
    if (replaces)
        rig->rival = rig_new_disk(rig);
    rig->host.crash_kind = CRASH_KILL;
    rig->host.crash_at_write = rig->host.writes + write;
    (void)(replaces ? raid_replace(rig->raid, "member0", &rig->rival->device, NULL, NULL)
                    : sync_headers(rig->raid));
    rig_crash(rig, CRASH_KILL);

    struct disk *former = rig->disks[0];
    if (rig_open(rig, false, NULL)) {
        /* The kill came before the new disk had a header. */
        rig->rival->faults.down = true;
        rig_start(rig);
    }
    bool flushed = !device_flush(rig->device);
    rig_crash(rig, CRASH_KILL);
    if (rig->disks[0] != former) {
        rig->rival = rig->disks[0];
        rig->disks[0] = former;
    }
    if (rig->rival)
        rig->rival->faults.down = true;
    return flushed;
}

static void a_member_that_a_flush_has_passed_over_does_not_return(void **state)
{
    uint8_t written[BLOCK_BYTES];
    uint8_t old[BLOCK_BYTES];
    uint8_t read[BLOCK_BYTES];
    uint32_t flushes = 0;
    (void)state;

    dice_fill(written, BLOCK_BYTES);
    for (uint32_t variant = 0; variant < 4; variant++) {
        for (uint64_t write = 1; write < 40; write++) {
            struct rig *rig = serve(usual_shape(5, 0));
            uint8_t *stored = rig->disks[0]->bytes + member_offset_of(rig, 0);

            rig->in_order = true;
            /* Within a disk too, a tie goes to the first slot. */
            for (uint32_t i = 0; i <= variant % 2; i++)
                assert_int_equal(sync_headers(rig->raid), 0);
            memcpy(old, stored, BLOCK_BYTES);
            assert_int_equal(device_write(rig->device, written, BLOCK_BYTES, 0), 0);
            assert_memory_equal(stored, written, BLOCK_BYTES);

            if (flush_past_a_member(rig, variant / 2, write)) {
                flushes++;
                memcpy(stored, old, BLOCK_BYTES);
                rig->disks[0]->faults.down = false;
                rig_start(rig);
                assert_true(device_read(rig->device, read, BLOCK_BYTES, 0) ||
                            !memcmp(read, written, BLOCK_BYTES));
            }
            rig_destroy(rig);
        }
    }
    assert_true(flushes > 0);
}

/* The attempt gets no further than its first write to each member. A cut tears two of those. */
static void fail_and_tear_the_next_headers(struct rig *rig)
{
    for (uint32_t i = 0; i < rig->shape.members; i++)
        rig->disks[i]->faults.full = true;
    assert_int_equal(sync_headers(rig->raid), -EIO);
    for (uint32_t i = 0; i < rig->shape.members; i++)
        rig->disks[i]->faults = (struct disk_faults){0};
    for (uint32_t i = 0; i < 2; i++) {
        uint64_t offset = rig->raid->members[i].next_slot * HEADER_SLOT_SPACING_BYTES;
        disk_corrupt(rig->disks[i], SECTOR_BYTES, offset + SECTOR_BYTES);
    }
}

struct saved_headers {
    uint32_t first;
    uint32_t end;
    uint8_t slots[5][MEMBER_JOURNAL_OFFSET];
};

static void save_headers(struct rig *rig, struct saved_headers *saved)
{
    for (uint32_t i = saved->first; i < saved->end; i++)
        memcpy(saved->slots[i], rig->disks[i]->bytes, MEMBER_JOURNAL_OFFSET);
}

/* Those members lose the headers written since, and say so at their next flush. */
static void drop_later_headers(struct rig *rig, const struct saved_headers *saved)
{
    for (uint32_t i = saved->first; i < saved->end; i++) {
        memcpy(rig->disks[i]->bytes, saved->slots[i], MEMBER_JOURNAL_OFFSET);
        rig->disks[i]->owes_flush_error = true;
    }
}

/* Two members have the last header only in their caches, and the first flush drops it. */
static void a_header_that_a_failed_flush_drops_does_not_cost_the_one_before(void **state)
{
    struct rig *rig = serve(usual_shape(5, 0));
    struct saved_headers before = {.first = 0, .end = 2};
    (void)state;

    assert_int_equal(sync_headers(rig->raid), 0);
    uint64_t durable = generation_of(rig, 0);
    save_headers(rig, &before);
    assert_int_equal(sync_headers(rig->raid), 0);
    rig_crash(rig, CRASH_KILL);

    rig_start(rig);
    drop_later_headers(rig, &before);
    assert_int_equal(sync_headers(rig->raid), -EIO);

    fail_and_tear_the_next_headers(rig);
    assert_int_equal(generation_of(rig, 0), durable);
    rig_crash(rig, CRASH_KILL);
    assert_whole(rig);
    rig_destroy(rig);
}

static void nor_does_a_read_that_fails_cost_the_newest_header(void **state)
{
    struct rig *rig = serve(usual_shape(5, 0));
    (void)state;

    assert_int_equal(sync_headers(rig->raid), 0);
    uint64_t newest = generation_of(rig, 0);
    rig_crash(rig, CRASH_KILL);

    rig_start(rig);
    for (uint32_t i = 0; i < 2; i++) {
        struct disk_faults *faults = &rig->disks[i]->faults;
        faults->bad_offset = (rig->raid->members[i].next_slot ^ 1) * HEADER_SLOT_SPACING_BYTES;
        faults->bad_bytes = SECTOR_BYTES;
    }
    fail_and_tear_the_next_headers(rig);
    assert_int_equal(generation_of(rig, 0), newest);
    rig_destroy(rig);
}

/* A kill has left the header that puts member 0 out in the others' caches only. */
static void a_member_stays_out_though_a_failed_flush_drops_that_header(void **state)
{
    struct rig *rig = serve(usual_shape(5, 0));
    struct saved_headers before = {.first = 1, .end = 5};
    (void)state;

    assert_int_equal(rig_write(rig, blocks(0, 1)), 0);
    save_headers(rig, &before);
    lose_member(rig, 0);
    assert_true(members_drop(rig->raid, mask_of(0), "cannot be read"));
    assert_int_equal(sync_roster(rig->raid), 0);
    rig_crash(rig, CRASH_KILL);

    rig_start(rig);
    drop_later_headers(rig, &before);
    assert_int_equal(device_flush(rig->device), -EIO);
    assert_int_equal(device_flush(rig->device), 0);
    rig_crash(rig, CRASH_KILL);

    rig->disks[0]->faults.down = false;
    rig_start(rig);
    assert_int_equal(health_of(rig, 0), RAID_MEMBER_FAILED);
    rig_destroy(rig);
}

/* A full file system that copies on write refuses even the headers. */
static void a_raid_that_stopped_degraded_serves_a_reader_without_writing(void **state)
{
    (void)state;
    for (uint64_t pages = 0; pages <= AMPLE_PAGES; pages += AMPLE_PAGES) {
        struct rig *rig = serve(usual_shape(5, pages));

        lose_member(rig, 0);
        assert_int_equal(rig_write(rig, blocks(0, 200)), 0);
        rig_settle(rig);
        assert_int_equal(rig_stop(rig), 0);

        for (uint32_t i = 1; i < rig->shape.members; i++)
            rig->disks[i]->faults.full = true;
        rig_start(rig);
        rig_settle(rig);
        assert_int_equal(rig_read_all(rig), 0);
        assert_int_equal(rig_flush(rig), 0);
        assert_int_equal(rig_stop(rig), 0);
        rig_destroy(rig);
    }
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_member_that_missed_writes_is_not_trusted),
        cmocka_unit_test(nor_is_one_that_alone_got_a_header_which_then_failed),
        cmocka_unit_test(nor_is_one_that_got_the_headers_of_many_runs_alone),
        cmocka_unit_test(nor_is_one_that_got_ahead_while_another_was_behind_and_away),
        cmocka_unit_test(nor_is_one_that_got_ahead_of_a_header_which_was_then_dropped),
        cmocka_unit_test(headers_of_one_generation_that_differ_are_written_again),
        cmocka_unit_test(a_member_restored_from_an_old_copy_is_not_trusted),
        cmocka_unit_test(headers_that_reached_only_one_member_are_brought_to_the_rest),
        cmocka_unit_test(one_damaged_header_is_outlived_and_two_cost_the_member),
        cmocka_unit_test(a_kill_and_then_a_cut_never_tear_both_headers),
        cmocka_unit_test(a_member_that_a_flush_has_passed_over_does_not_return),
        cmocka_unit_test(a_header_that_a_failed_flush_drops_does_not_cost_the_one_before),
        cmocka_unit_test(nor_does_a_read_that_fails_cost_the_newest_header),
        cmocka_unit_test(a_member_stays_out_though_a_failed_flush_drops_that_header),
        cmocka_unit_test(a_raid_that_stopped_degraded_serves_a_reader_without_writing),
    };

    (void)argc;
    cases_start(argv[0]);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
