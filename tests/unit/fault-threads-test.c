#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "common/devices/memory.h"
#include "common/fault/fault.h"
#include "tests/support/device-checks.h"

static struct fault_registry *registry;
static struct device *inner;
static struct device *ssd;
static struct error error;

static void create(uint64_t seed)
{
    registry = fault_registry_create(runtime_system(), seed);
    inner = memory_device_create("memory", 4 * MIB);
    ssd = fault_wrap(registry, "ssd0", inner);
}

static int set_up(void **state)
{
    create(1);
    return enter_new_folder(state);
}

static int tear_down(void **state)
{
    device_close(ssd);
    fault_registry_free(registry);
    return remove_folder(state);
}

static void recreate(uint64_t seed)
{
    device_close(ssd);
    fault_registry_free(registry);
    create(seed);
}

static void give(const char *action)
{
    if (fault_apply(registry, "ssd0", action, &error))
        fail_msg("%s", error.text);
}

static int read_at(struct device *device, uint64_t offset)
{
    uint8_t block[BLOCK_BYTES];
    return device_read(device, block, sizeof(block), offset);
}

/* Bit N is set if the Nth of the next 64 reads fails. */
static uint64_t failing_reads(struct device *device)
{
    uint64_t failed = 0;
    for (uint32_t i = 0; i < 64; i++)
        failed |= (uint64_t)(read_at(device, 0) != 0) << i;
    return failed;
}

static uint32_t count_wrong_bits(struct device *device, uint64_t offset)
{
    uint8_t got[BLOCK_BYTES];
    uint8_t expected[BLOCK_BYTES];
    uint32_t wrong = 0;

    assert_int_equal(device_read(device, got, BLOCK_BYTES, offset), 0);
    fill_versioned(expected, BLOCK_BYTES, offset, 1);
    for (size_t i = 0; i < BLOCK_BYTES; i++)
        wrong += (uint32_t)__builtin_popcount(got[i] ^ expected[i]);
    return wrong;
}

static void add_fired(void *total, const struct fault_report *report)
{
    *(uint64_t *)total += report->fired;
}

static uint64_t count_fired(void)
{
    uint64_t total = 0;
    fault_list(registry, add_fired, &total);
    return total;
}

static void a_wrapper_is_transparent_until_a_fault_strikes(void **state)
{
    (void)state;
    ssd->timeout_ms = 1234;
    give("write-cache");
    give("fail at=1000000");
    check_device_against_model(ssd, 200);
    check_neighbouring_writers(ssd);
    assert_true(ssd->immediate);
    assert_int_equal(inner->timeout_ms, 1234);
}

static void errors_strike_only_their_requests_and_range_until_cleared(void **state)
{
    (void)state;
    give("read-error range=1M+1");
    give("enospc range=2M+4K");
    give("write-error range=3M+4K");
    give("flush-error count=1");
    assert_int_equal(read_at(ssd, MIB - BLOCK_BYTES), 0);
    assert_int_equal(read_at(ssd, MIB - BLOCK_BYTES + 1), -EIO);
    assert_int_equal(read_at(ssd, MIB + 1), 0);
    assert_int_equal(write_version(ssd, 1, MIB, 1), 0);
    assert_int_equal(write_version(ssd, 1, 2 * MIB, 1), -ENOSPC);
    assert_int_equal(device_zero(ssd, 1, 3 * MIB, 0), -EIO);
    assert_int_equal(device_flush(ssd), -EIO);
    assert_int_equal(device_flush(ssd), 0);
    give("fail");
    assert_int_equal(device_trim(ssd, 1, 0), -EIO);
    assert_int_equal(device_flush(ssd), -EIO);
    give("clear");
    assert_int_equal(read_at(ssd, MIB), 0);
}

static void faults_begin_and_end_at_their_request(void **state)
{
    (void)state;
    give("fail at=3");
    give("clear at=5");
    give("fail at=9 count=4");
    assert_int_equal(failing_reads(ssd), 0xf0c);
    give("fail at=2");
    give("clear");
    assert_int_equal(failing_reads(ssd), 0);
}

static void random_faults_repeat_from_the_seed(void **state)
{
    static const uint64_t seeds[] = {7, 7, 8};
    uint64_t failed[3];
    uint64_t failed_with_own_seed[3];
    (void)state;
    for (size_t i = 0; i < 3; i++) {
        recreate(seeds[i]);
        give("read-error rate=25%");
        failed[i] = failing_reads(ssd);
        assert_in_range(__builtin_popcountll(failed[i]), 6, 28);
        give("clear");
        give("read-error rate=0.5 seed=3");
        failed_with_own_seed[i] = failing_reads(ssd);
    }
    assert_int_equal(failed[0], failed[1]);
    assert_int_not_equal(failed[0], failed[2]);
    assert_int_equal(failed_with_own_seed[0], failed_with_own_seed[2]);
}

static void corruption_is_silent_and_only_rot_and_bad_writes_last(void **state)
{
    (void)state;
    give("corrupt on=write range=8K+4K");
    assert_int_equal(write_version(ssd, MIB, 0, 1), 0);
    give("corrupt range=4K+4K");
    give("rot range=16K+64K count=2");
    assert_int_equal(count_wrong_bits(ssd, 4 * KIB), 1);
    give("clear");
    for (uint32_t block = 0; block < 8; block++)
        assert_int_equal(count_wrong_bits(ssd, block * BLOCK_BYTES),
                         block == 2 || block == 4 || block == 5);
}

static void lost_and_misdirected_writes_report_success(void **state)
{
    (void)state;
    give("lose-write count=1");
    assert_int_equal(write_version(ssd, BLOCK_BYTES, 0, 1), 0);
    assert_int_equal(count_hole_bytes(ssd), 4 * MIB);
    give("misdirect-write by=64K count=1");
    assert_int_equal(device_write(ssd, "x", 1, 0), 0);
    assert_false(holds_zeros(ssd, 1, 64 * KIB));
    give("misdirect-write");
    for (uint64_t offset = 0; offset < 4 * MIB; offset += 64 * KIB) {
        assert_int_equal(write_version(ssd, BLOCK_BYTES, offset, 1), 0);
        assert_false(holds_version(ssd, BLOCK_BYTES, offset, 1));
    }
    assert_in_range(count_hole_bytes(ssd), 4 * MIB - 65 * BLOCK_BYTES, 4 * MIB - 50 * BLOCK_BYTES);
}

static void a_delay_holds_requests_back_but_not_past_the_timeout(void **state)
{
    uint64_t started_ns = runtime_now_ns(runtime_system());
    (void)state;
    give("delay 20ms on=read");
    give("delay 3600s on=flush");
    assert_false(ssd->immediate);
    assert_int_equal(read_at(ssd, 0), 0);
    assert_true(runtime_now_ns(runtime_system()) - started_ns >= 20 * NS_PER_MS);
    ssd->timeout_ms = 5;
    assert_int_equal(device_flush(ssd), -ETIMEDOUT);
}

static void start_hanging(struct background *write)
{
    give("clear");
    give("hang");
    background_start(write, ssd, DEVICE_OP_WRITE);
    AWAIT(count_fired() == 1);
    assert_false(write->done);
}

static void a_hang_ends_on_timeout_clear_shutdown_and_close(void **state)
{
    struct background write;
    (void)state;
    start_hanging(&write);
    ssd->timeout_ms = 1;
    assert_int_equal(background_finish(&write), -ETIMEDOUT);
    assert_true(holds_zeros(inner, BLOCK_BYTES, 0));
    ssd->timeout_ms = 0;

    start_hanging(&write);
    give("clear");
    assert_int_equal(background_finish(&write), 0);
    start_hanging(&write);
    fault_registry_interrupt(registry);
    assert_int_equal(background_finish(&write), -EIO);

    recreate(1);
    start_hanging(&write);
    recreate(1);
    assert_int_equal(background_finish(&write), -EIO);
}

static void a_power_cut_drops_keeps_and_tears_only_unflushed_writes(void **state)
{
    uint32_t blocks_by_new_sectors[SECTORS_PER_BLOCK + 1] = {0};
    (void)state;
    assert_int_equal(fault_apply(registry, "ssd0", "power-cut", &error), -EINVAL);
    assert_non_null(strstr(error.text, "write-cache"));
    give("write-cache");
    assert_int_equal(write_version(ssd, 2 * MIB, 0, 1), 0);
    assert_int_equal(device_flush(ssd), 0);
    for (uint64_t version = 2; version <= 3; version++) {
        for (uint64_t offset = 0; offset < MIB; offset += BLOCK_BYTES)
            assert_int_equal(write_version(ssd, BLOCK_BYTES, offset, version), 0);
    }
    give("power-cut");
    assert_int_equal(device_flush(ssd), -EIO);
    give("clear");

    assert_true(holds_version(ssd, MIB, MIB, 1));
    for (uint64_t block = 0; block < MIB; block += BLOCK_BYTES) {
        uint32_t new_sectors = 0;
        for (uint64_t at = block; at < block + BLOCK_BYTES; at += SECTOR_BYTES) {
            bool is_new =
                holds_version(ssd, SECTOR_BYTES, at, 2) || holds_version(ssd, SECTOR_BYTES, at, 3);
            assert_true(is_new || holds_version(ssd, SECTOR_BYTES, at, 1));
            new_sectors += is_new;
        }
        blocks_by_new_sectors[new_sectors]++;
    }
    assert_true(blocks_by_new_sectors[0] && blocks_by_new_sectors[4] && blocks_by_new_sectors[8]);
}

static void one_power_cut_stops_all_devices_at_once(void **state)
{
    struct device *other_inner = memory_device_create("other", MIB);
    struct device *other = fault_wrap(registry, "backend", other_inner);
    (void)state;
    assert_int_equal(write_version(ssd, MIB, 0, 1), 0);
    assert_int_equal(fault_apply(registry, "all", "power-cut at=3 keep=0 tear=0", &error), 0);
    assert_int_equal(write_version(other, BLOCK_BYTES, 0, 2), 0);
    assert_int_equal(device_trim(ssd, BLOCK_BYTES, 0), 0);
    assert_int_equal(device_zero(ssd, 100, 5000, 0), 0);
    assert_int_equal(device_flush(ssd), -EIO);
    assert_int_equal(read_at(other, 0), -EIO);
    assert_true(holds_version(inner, MIB, 0, 1));
    assert_true(holds_zeros(other_inner, BLOCK_BYTES, 0));
    device_close(other);
}

static void write_script(const char *text)
{
    FILE *file = fopen("script", "we");
    assert_true(fputs(text, file) >= 0);
    assert_int_equal(fclose(file), 0);
}

static void a_script_reaches_the_first_device_of_each_name(void **state)
{
    (void)state;
    write_script(
        "\xef\xbb\xbf# a drill\r\n\r\n  ssd1 fail at=2 count=1 # early\r\nssd1:FAIL at=64");
    assert_int_equal(fault_schedule_script(registry, "script", &error), 0);
    assert_int_equal(fault_check_scheduled(registry, &error), -ENOENT);
    assert_non_null(strstr(error.text, "\"ssd1\"; a fault can be given to all, ssd0"));

    struct device *first = fault_wrap(registry, "spare0", memory_device_create("first", MIB));
    fault_rename(first, "ssd1");
    assert_int_equal(fault_check_scheduled(registry, &error), 0);
    assert_int_equal(failing_reads(first), 2 | UINT64_C(1) << 63);
    struct device *second = fault_wrap(registry, "ssd1", memory_device_create("second", MIB));
    assert_int_equal(failing_reads(second), 0);
    assert_int_equal(fault_apply(registry, "ssd1", "fail", &error), 0);
    assert_int_equal(read_at(second, 0), -EIO);
    device_close(first);
    device_close(second);

    write_script("ssd0 fail\n\nssd0 explode\n");
    assert_int_equal(fault_schedule_script(registry, "script", &error), -EINVAL);
    assert_non_null(strstr(error.text, "script:3: \"explode\" is not a fault"));
}

static void bad_actions_are_explained_and_change_nothing(void **state)
{
    static const char *const cases[][2] = {
        {"", "use one of clear, fail,"},  {"fail now", "it takes at=, seed=,"},
        {"fail rate=101%", "5% or 0.05"}, {"fail at=0", "from 1"},
        {"fail at=-1", "from 1"},         {"fail range=5", "OFFSET+LENGTH"},
        {"fail range=4M+1", "beyond"},    {"fail on=reed", "read,write"},
        {"delay", "needs a time"},        {"delay 5", "20ms"},
        {"hdd rpm=0", "from 60"},         {"corrupt on=flush", "only data"},
    };
    (void)state;
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        assert_int_equal(fault_apply(registry, "ssd0", cases[i][0], &error), -EINVAL);
        if (!strstr(error.text, cases[i][1]))
            fail_msg("\"%s\" lacks \"%s\"", error.text, cases[i][1]);
    }
    assert_int_equal(fault_apply(registry, "ssd9", "fail", &error), -ENOENT);
    assert_int_equal(failing_reads(ssd), 0);
}

static void a_queue_at_a_modelled_disk_is_released_by_clear(void **state)
{
    struct background reads[4];
    (void)state;
    give("hdd rpm=600000 seek=50us");
    check_neighbouring_writers(ssd);
    give("hdd rpm=60");
    give("delay 1us");
    for (size_t i = 0; i < COUNT_OF(reads); i++)
        background_start(&reads[i], ssd, DEVICE_OP_READ);
    AWAIT(count_fired() == COUNT_OF(reads));
    give("clear");
    for (size_t i = 0; i < COUNT_OF(reads); i++)
        assert_int_equal(background_finish(&reads[i]), 0);
}

#define WITH_WRAPPER(test) cmocka_unit_test_setup_teardown(test, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        WITH_WRAPPER(a_wrapper_is_transparent_until_a_fault_strikes),
        WITH_WRAPPER(errors_strike_only_their_requests_and_range_until_cleared),
        WITH_WRAPPER(faults_begin_and_end_at_their_request),
        WITH_WRAPPER(random_faults_repeat_from_the_seed),
        WITH_WRAPPER(corruption_is_silent_and_only_rot_and_bad_writes_last),
        WITH_WRAPPER(lost_and_misdirected_writes_report_success),
        WITH_WRAPPER(a_delay_holds_requests_back_but_not_past_the_timeout),
        WITH_WRAPPER(a_hang_ends_on_timeout_clear_shutdown_and_close),
        WITH_WRAPPER(a_power_cut_drops_keeps_and_tears_only_unflushed_writes),
        WITH_WRAPPER(one_power_cut_stops_all_devices_at_once),
        WITH_WRAPPER(a_script_reaches_the_first_device_of_each_name),
        WITH_WRAPPER(bad_actions_are_explained_and_change_nothing),
        WITH_WRAPPER(a_queue_at_a_modelled_disk_is_released_by_clear),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
