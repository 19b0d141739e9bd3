/* The copies that requests to a direct file work on. */
#include <stdlib.h>

#include "common/scratch.h"
#include "tests/support/device-checks.h"

static bool memory_is_short;
static _Atomic uint64_t allocated_bytes;

void *__real_aligned_alloc(size_t alignment, size_t size_bytes);
void *__wrap_aligned_alloc(size_t alignment, size_t size_bytes);

void *__wrap_aligned_alloc(size_t alignment, size_t size_bytes)
{
    allocated_bytes += size_bytes;
    return memory_is_short ? NULL : __real_aligned_alloc(alignment, size_bytes);
}

static struct device *open_ssd(uint64_t size_bytes)
{
    make_sparse_file("disk", size_bytes);
    struct device *device = open_or_fail("disk", DEVICE_DIRECT);
    device->timeout_ms = 60000;
    return device;
}

static void a_request_that_finds_no_memory_for_a_copy_succeeds(void **state)
{
    static _Alignas(BLOCK_BYTES) uint8_t written[MIB + BLOCK_BYTES];
    static _Alignas(BLOCK_BYTES) uint8_t found[MIB + BLOCK_BYTES];
    const uint64_t size_bytes = MIB - BLOCK_BYTES;
    struct device *device = open_ssd(MIB);
    (void)state;

    for (uint64_t skew = 0; skew < 2; skew++) {
        fill_versioned(written + skew, size_bytes, BLOCK_BYTES, 1 + skew);
        memory_is_short = true;
        int write_err = device_write(device, written + skew, size_bytes, BLOCK_BYTES);
        int read_err = device_read(device, found + skew, size_bytes, BLOCK_BYTES);
        memory_is_short = false;
        assert_int_equal(write_err, 0);
        assert_int_equal(read_err, 0);
        assert_memory_equal(found + skew, written + skew, size_bytes);
    }
    assert_true(holds_version(device, size_bytes, BLOCK_BYTES, 2));
    device_close(device);
}

static void *write_a_round(void *device)
{
    static _Alignas(BLOCK_BYTES) uint8_t chunk[MIB];
    struct device_request requests[8];

    fill_versioned(chunk, MIB, 0, 1);
    for (size_t i = 0; i < COUNT_OF(requests); i++)
        requests[i] = (struct device_request){device, DEVICE_OP_WRITE, chunk, MIB, i * MIB, 0};
    device_run(requests, COUNT_OF(requests));
    return NULL;
}

/* Any of a connection's workers may lead a round, and there are 16 for each connection. */
static void threads_that_write_in_turn_share_their_copies(void **state)
{
    struct device *device = open_ssd(8 * MIB);
    pthread_t thread;
    (void)state;

    write_a_round(device);
    allocated_bytes = 0;
    assert_int_equal(pthread_create(&thread, NULL, write_a_round, device), 0);
    pthread_join(thread, NULL);
    assert_int_equal(allocated_bytes, 0);
    assert_true(holds_version(device, MIB, 0, 1));
    device_close(device);
}

static void a_large_round_is_copied_a_part_at_a_time(void **state)
{
    static _Alignas(BLOCK_BYTES) uint8_t chunk[2 * MIB];
    struct device_request requests[32];
    struct device *device = open_ssd(sizeof(chunk));
    (void)state;

    fill_versioned(chunk, sizeof(chunk), 0, 1);
    for (size_t i = 0; i < COUNT_OF(requests); i++)
        requests[i] = (struct device_request){device, DEVICE_OP_WRITE, chunk, sizeof(chunk), 0, 1};
    allocated_bytes = 0;
    device_run(requests, COUNT_OF(requests));
    assert_in_range(allocated_bytes, 0, SCRATCH_SHARED_BYTES);
    for (size_t i = 0; i < COUNT_OF(requests); i++)
        assert_int_equal(requests[i].result, 0);
    assert_true(holds_version(device, sizeof(chunk), 0, 1));
    device_close(device);
}

static void the_shared_store_keeps_no_more_than_its_limit(void **state)
{
    struct scratch taken[2 * SCRATCH_SHARED_BYTES / MIB];
    (void)state;

    for (int pass = 0; pass < 2; pass++) {
        allocated_bytes = 0;
        for (size_t i = 0; i < COUNT_OF(taken); i++)
            taken[i] = scratch_take_shared(MIB);
        for (size_t i = 0; i < COUNT_OF(taken); i++)
            scratch_give_back_shared(&taken[i]);
    }
    assert_int_equal(allocated_bytes, SCRATCH_SHARED_BYTES);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        IN_FOLDER(a_request_that_finds_no_memory_for_a_copy_succeeds),
        IN_FOLDER(threads_that_write_in_turn_share_their_copies),
        IN_FOLDER(a_large_round_is_copied_a_part_at_a_time),
        cmocka_unit_test(the_shared_store_keeps_no_more_than_its_limit),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
