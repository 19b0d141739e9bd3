/* The hard disk's timing, on a clock of the test's own. */

#include "common/fault/dice.h"
#include "common/fault/disk-model.h"
#include "tests/support/device-checks.h"

enum {
    ACCESSES = 5000
};

struct workload {
    uint32_t depth;
    uint64_t size_bytes;
    bool sequential;
    bool flushes;
    uint64_t late_ns; /* of every wake-up */
};

static uint64_t accesses_per_s(struct workload workload)
{
    struct disk_access accesses[64];
    struct disk_model model;
    struct dice dice = {1};
    uint64_t now_ns = NS_PER_S;

    disk_model_init(&model, 8 * GIB);
    for (uint64_t i = 0; i < ACCESSES + workload.depth; i++) {
        struct disk_access *access = i < workload.depth ? &accesses[i] : model.current;
        if (i >= workload.depth) {
            now_ns = max_u64(now_ns, access->due_ns + workload.late_ns);
            disk_model_leave(&model, access, now_ns);
        }
        if (workload.flushes)
            disk_model_flush(&model);
        access->size_bytes = workload.size_bytes;
        access->offset = workload.sequential
                             ? i * workload.size_bytes
                             : round_down(dice_roll(&dice) % (8 * GIB), BLOCK_BYTES);
        disk_model_arrive(&model, access, now_ns);
    }
    return ACCESSES * NS_PER_S / (now_ns - NS_PER_S);
}

static void random_blocks_come_at_160_a_second_however_late_threads_wake(void **state)
{
    (void)state;
    for (uint64_t late_ns = 0; late_ns <= 2 * NS_PER_MS; late_ns += NS_PER_MS)
        assert_in_range(accesses_per_s((struct workload){1, BLOCK_BYTES, .late_ns = late_ns}), 156,
                        164);
}

static void a_deep_queue_is_served_faster_but_not_without_limit(void **state)
{
    (void)state;
    assert_in_range(accesses_per_s((struct workload){.depth = 16, .size_bytes = BLOCK_BYTES}), 280,
                    420);
    assert_in_range(accesses_per_s((struct workload){.depth = 64, .size_bytes = BLOCK_BYTES}), 350,
                    520);
}

static void a_stream_runs_at_the_bandwidth(void **state)
{
    (void)state;
    assert_in_range(
        accesses_per_s((struct workload){1, MIB, .sequential = true, .late_ns = 300000}), 148, 150);
}

static void each_flushed_write_of_a_stream_costs_a_turn(void **state)
{
    (void)state;
    assert_in_range(
        accesses_per_s((struct workload){1, BLOCK_BYTES, .sequential = true, .flushes = true}), 160,
        167);
}

static void a_distant_access_is_not_starved_by_a_stream(void **state)
{
    struct disk_access distant = {.offset = 7 * GIB, .size_bytes = BLOCK_BYTES};
    struct disk_access stream[2];
    struct disk_model model;
    uint64_t served = 0;
    (void)state;

    disk_model_init(&model, 8 * GIB);
    for (uint64_t i = 0; i < 2; i++) {
        stream[i] = (struct disk_access){.offset = i * BLOCK_BYTES, .size_bytes = BLOCK_BYTES};
        disk_model_arrive(&model, &stream[i], 0);
    }
    disk_model_arrive(&model, &distant, 0);
    for (; model.current != &distant && served < ACCESSES; served++) {
        struct disk_access *access = model.current;
        uint64_t now_ns = access->due_ns;
        disk_model_leave(&model, access, now_ns);
        access->offset += 2 * BLOCK_BYTES;
        disk_model_arrive(&model, access, now_ns);
    }
    assert_in_range(served, 10, 130);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(random_blocks_come_at_160_a_second_however_late_threads_wake),
        cmocka_unit_test(a_deep_queue_is_served_faster_but_not_without_limit),
        cmocka_unit_test(a_stream_runs_at_the_bandwidth),
        cmocka_unit_test(each_flushed_write_of_a_stream_costs_a_turn),
        cmocka_unit_test(a_distant_access_is_not_starved_by_a_stream),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
