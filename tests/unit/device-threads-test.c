/* device_run(), time-outs, and flushes that overlap. */

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/timerfd.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common/devices/memory.h"
#include "common/devices/ring.h"
#include "tests/support/device-checks.h"

static _Atomic enum {
    SYNC_FREE,
    SYNC_ARMED,
    SYNC_HELD,
    SYNC_FAILING
} sync_state;
static _Atomic uint32_t syncs_passed;

/* Stands in for the C library's function. Once armed, one call waits to be told to fail. */
int fdatasync(int fildes)
{
    if (sync_state != SYNC_ARMED) {
        syncs_passed++;
        return fsync(fildes);
    }
    sync_state = SYNC_HELD;
    while (sync_state == SYNC_HELD)
        runtime_sleep(runtime_system(), NS_PER_MS);
    errno = EIO;
    return -1;
}

static void a_failed_sync_fails_the_flush_that_overlapped_it_and_no_later_one(void **state)
{
    struct background unlucky;
    struct background lucky;
    (void)state;
    make_sparse_file("disk", MIB);
    struct device *device = open_or_fail("disk", 0);
    if (device->immediate) {
        device_close(device);
        skip();
    }

    sync_state = SYNC_ARMED;
    background_start(&unlucky, device, DEVICE_OP_FLUSH);
    AWAIT(sync_state == SYNC_HELD);
    background_start(&lucky, device, DEVICE_OP_FLUSH);
    AWAIT(syncs_passed == 1);
    sync_state = SYNC_FAILING;
    assert_int_equal(background_finish(&unlucky), -EIO);
    assert_int_equal(background_finish(&lucky), -EIO);
    assert_int_equal(device_flush(device), 0);
    device_close(device);
}

static void writers_within_one_sector_of_a_direct_file_keep_their_bytes(void **state)
{
    (void)state;
    make_sparse_file("disk", MIB);
    struct device *device = open_or_fail("disk", DEVICE_DIRECT);
    device->timeout_ms = 60000;
    check_neighbouring_writers(device);
    device_close(device);
}

static void a_batch_over_every_kind_of_device_gives_each_request_its_result(void **state)
{
    enum {
        DEVICES = 4,
        COUNT = 150,
        STRAY = COUNT - 2,
        STRIDE = 2 * BLOCK_BYTES
    };
    static const enum device_op ops[] = {DEVICE_OP_WRITE, DEVICE_OP_FLUSH, DEVICE_OP_READ};
    struct device_request requests[COUNT];
    uint8_t *data = aligned_alloc(BLOCK_BYTES, COUNT * STRIDE);
    (void)state;
    make_sparse_file("direct", 2 * MIB);
    make_sparse_file("timed", 2 * MIB);
    make_sparse_file("buffered", 2 * MIB);
    struct device *devices[DEVICES] = {
        open_or_fail("direct", DEVICE_DIRECT), open_or_fail("timed", DEVICE_DIRECT),
        open_or_fail("buffered", 0), memory_device_create("memory", 2 * MIB)};
    devices[1]->timeout_ms = 60000;

    fill_versioned(data, COUNT * STRIDE, 0, 1);
    for (const enum device_op *op = ops; op < ops + COUNT_OF(ops); op++) {
        for (size_t i = 0; i < COUNT; i++) {
            uint64_t offset = i * STRIDE + (i % 3 ? 0 : 7);
            requests[i] = (struct device_request){devices[i % DEVICES], *op,    data + offset,
                                                  BLOCK_BYTES,          offset, 1};
        }
        requests[STRAY].offset = 2 * MIB;
        device_run(requests, COUNT);
        for (size_t i = 0; i < COUNT; i++)
            assert_int_equal(requests[i].result,
                             i == STRAY && *op != DEVICE_OP_FLUSH ? -EINVAL : 0);
        if (*op == DEVICE_OP_WRITE)
            memset(data, 0, COUNT * STRIDE);
    }
    for (size_t i = 0; i < STRAY; i++) {
        uint8_t expected[BLOCK_BYTES];
        fill_versioned(expected, BLOCK_BYTES, requests[i].offset, 1);
        assert_true(!memcmp(requests[i].buffer, expected, BLOCK_BYTES));
    }
    for (size_t i = 0; i < DEVICES; i++)
        device_close(devices[i]);
    free(data);
}

/* Its flushes return only once `quorum` of them have begun. */
struct meeting {
    struct device device;
    _Atomic uint32_t arrived;
    _Atomic uint32_t quorum;
};

static int meet(struct device *device)
{
    struct meeting *meeting = (struct meeting *)device;
    meeting->arrived++;
    for (int tries = 0; meeting->arrived < meeting->quorum; tries++) {
        if (tries == 30000)
            return -ETIMEDOUT;
        runtime_sleep(runtime_system(), NS_PER_MS);
    }
    return 0;
}

static const struct device_ops meeting_ops = {.flush = meet};

static bool flush_together(struct meeting *meeting, size_t count)
{
    struct device_request requests[RING_JOBS];
    bool succeeded = true;

    for (size_t i = 0; i < count; i++)
        requests[i] = (struct device_request){.device = &meeting->device, .op = DEVICE_OP_FLUSH};
    device_run(requests, count);
    for (size_t i = 0; i < count; i++)
        succeeded &= !requests[i].result;
    return succeeded;
}

static void *flush_many(void *meeting)
{
    return flush_together(meeting, RING_JOBS) ? meeting : NULL;
}

static void requests_run_at_once_even_while_a_hung_device_holds_every_thread(void **state)
{
    struct meeting hung = {.device.ops = &meeting_ops, .quorum = UINT32_MAX};
    struct meeting healthy = {.device.ops = &meeting_ops, .quorum = 8};
    pthread_t caller;
    void *succeeded;
    (void)state;

    assert_int_equal(pthread_create(&caller, NULL, flush_many, &hung), 0);
    AWAIT(hung.arrived == RING_JOBS);
    assert_true(flush_together(&healthy, 8));
    hung.quorum = 0;
    pthread_join(caller, &succeeded);
    assert_non_null(succeeded);
}

static void requests_still_run_at_once_after_a_fork(void **state)
{
    struct meeting meeting = {.device.ops = &meeting_ops, .quorum = 4};
    int status;
    (void)state;
#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
    skip(); /* their own locks do not survive a fork among threads */
#endif
    assert_true(flush_together(&meeting, 4));
    meeting.arrived = 0;
    pid_t child = fork();
    if (!child)
        _exit(flush_together(&meeting, 4) ? 0 : 1);
    assert_int_equal(waitpid(child, &status, 0), child);
    assert_int_equal(status, 0);
}

static int note_turn(struct device *device, void *buffer, uint64_t size_bytes, uint64_t offset)
{
    static _Thread_local int turns;
    (void)device, (void)buffer, (void)size_bytes, (void)offset;
    return ++turns;
}

static void immediate_devices_run_in_order_on_the_caller(void **state)
{
    struct device device = {
        .ops = &(struct device_ops){.read = note_turn}, .size_bytes = 1, .immediate = true};
    struct device_request requests[100];
    (void)state;
    for (size_t i = 0; i < COUNT_OF(requests); i++)
        requests[i] = (struct device_request){.device = &device, .size_bytes = 1};
    device_run(requests, COUNT_OF(requests));
    for (size_t i = 0; i < COUNT_OF(requests); i++)
        assert_int_equal(requests[i].result, i + 1);
}

/* An empty pipe plays the drive that hangs. */
static void a_job_that_times_out_never_touches_its_buffer_again(void **state)
{
    _Atomic uint32_t abandoned = 0;
    char late[4] = "old";
    char prompt[4] = "old";
    int hung[2];
    int healthy[2];
    (void)state;

    struct ring *ring = ring_take();
    if (!ring)
        skip();
    assert_int_equal(pipe(hung), 0);
    assert_int_equal(pipe(healthy), 0);
    assert_int_equal(write(healthy[1], "new", 4), 4);
    struct ring_job jobs[] = {
        {.fd = hung[0], .buffer = late, .size_bytes = 4, .timeout_ms = 20, .abandoned = &abandoned},
        {.fd = healthy[0], .buffer = prompt, .size_bytes = 4},
    };
    ring_run(ring, (struct ring_job *[]){&jobs[0], &jobs[1]}, 2);
    assert_int_equal(jobs[0].result, -ETIMEDOUT);
    assert_int_equal(jobs[1].result, 0);
    assert_string_equal(prompt, "new");
    ring_collect();
    assert_int_equal(abandoned, 1);

    assert_int_equal(write(hung[1], "new", 4), 4);
    AWAIT((ring_collect(), abandoned == 0));
    assert_string_equal(late, "old");
    for (size_t i = 0; i < 2; i++) {
        close(hung[i]);
        close(healthy[i]);
    }
}

enum {
    PAUSE_TIMEOUT_MS = 1000
};
/* Timers play drives that can be asked only while the process runs. */
static int timers[3];

static void answer_in(int timer, long delay_ms)
{
    struct itimerspec due = {.it_value.tv_nsec = delay_ms * (long)NS_PER_MS};
    assert_int_equal(timerfd_settime(timer, 0, &due, NULL), 0);
}

static void stand_still(struct ring_job *job)
{
    (void)job;
    runtime_sleep(runtime_system(), PAUSE_TIMEOUT_MS * NS_PER_MS);
    answer_in(timers[1], 1);
    answer_in(timers[2], 50);
}

static void a_pause_of_the_process_times_no_job_out(void **state)
{
    _Atomic uint32_t abandoned = 0;
    uint64_t ticks[COUNT_OF(timers)];
    struct ring_job jobs[COUNT_OF(timers)];
    (void)state;

    struct ring *ring = ring_take();
    if (!ring)
        skip();
    for (size_t i = 0; i < COUNT_OF(timers); i++) {
        timers[i] = timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC);
        jobs[i] = (struct ring_job){.fd = timers[i],
                                    .buffer = &ticks[i],
                                    .size_bytes = sizeof(ticks[i]),
                                    .timeout_ms = PAUSE_TIMEOUT_MS,
                                    .abandoned = &abandoned};
    }
    jobs[0].done = stand_still;
    answer_in(timers[0], 1);
    ring_run(ring, (struct ring_job *[]){&jobs[0], &jobs[1], &jobs[2]}, COUNT_OF(jobs));
    for (size_t i = 0; i < COUNT_OF(timers); i++) {
        assert_int_equal(jobs[i].result, 0);
        close(timers[i]);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        IN_FOLDER(a_failed_sync_fails_the_flush_that_overlapped_it_and_no_later_one),
        IN_FOLDER(writers_within_one_sector_of_a_direct_file_keep_their_bytes),
        IN_FOLDER(a_batch_over_every_kind_of_device_gives_each_request_its_result),
        cmocka_unit_test(requests_still_run_at_once_after_a_fork),
        cmocka_unit_test(requests_run_at_once_even_while_a_hung_device_holds_every_thread),
        cmocka_unit_test(immediate_devices_run_in_order_on_the_caller),
        cmocka_unit_test(a_job_that_times_out_never_touches_its_buffer_again),
        cmocka_unit_test(a_pause_of_the_process_times_no_job_out),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
