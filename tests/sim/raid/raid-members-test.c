/* Which sets of members the RAID takes, and which shapes. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "common/bytes.h"
#include "common/checksum.h"
#include "tests/sim/dice.h"
#include "tests/sim/raid/cases.h"
#include "tests/sim/report.h"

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

static struct rig *make_stopped(void)
{
    return rig_create(&(struct rig_shape){5, 3, 16 * KIB, 64 * KIB, 0, false, 0});
}

static void format_again(struct rig *rig)
{
    (void)rig_format(rig, NULL);
}

/* Both RAIDs have one layout, so whichever opens must give the old data. */
static void assert_refused_or_right_and_formats_again(struct rig *rig)
{
    for (uint32_t absent = 0; absent <= rig->shape.members; absent++) {
        for (uint32_t i = 0; i < rig->shape.members; i++)
            rig->disks[i]->faults.down = i == absent;
        rig->read_only = true;
        if (!rig_open(rig, false, NULL))
            (void)rig_read_all(rig);
        rig_crash(rig, CRASH_POWER_CUT);
    }
    rig->read_only = false;
    assert_int_equal(rig_format(rig, NULL), 0);
    assert_whole(rig);
    assert_int_equal(raid_wait(rig->raid, NULL, NULL), 0);
    assert_parity_right(rig);
}

static void a_power_cut_anywhere_in_a_format_leaves_no_wrong_data(void **state)
{
    (void)state;
    crash_at_every_write(CRASH_POWER_CUT, make_stopped, format_again,
                         assert_refused_or_right_and_formats_again);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_newer_version_or_an_unknown_feature_is_refused_untouched),
        cmocka_unit_test(wrong_sets_of_members_are_refused_untouched),
        cmocka_unit_test(halves_that_were_each_written_alone_are_refused),
        cmocka_unit_test(the_stamp_rises_in_every_run_that_writes),
        cmocka_unit_test(impossible_shapes_are_refused),
        cmocka_unit_test(a_power_cut_anywhere_in_a_format_leaves_no_wrong_data),
    };

    (void)argc;
    cases_start(argv[0]);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
