/* This program's own fallocate() stands in for a drive that holds a trim. */
#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <semaphore.h>
#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

#include "tests/support/device-checks.h"

static sem_t drive_answers;
static bool process_pauses;

__attribute__((visibility("default"))) int fallocate(int fd, int mode, off_t offset, off_t len)
{
    (void)fd, (void)mode, (void)offset, (void)len;
    if (process_pauses) {
        (void)raise(SIGSTOP);
        runtime_sleep(runtime_system(), 50 * NS_PER_MS);
        return 0;
    }
    while (sem_wait(&drive_answers))
        continue;
    return 0;
}

static struct device *open_with_a_hung_trim(void)
{
    make_sparse_file("disk", MIB);
    struct device *device = open_or_fail("disk", DEVICE_EXCLUSIVE);
    if (device->immediate) {
        device_close(device);
        skip();
    }
    device->timeout_ms = 1;
    assert_int_equal(device_trim(device, MIB, 0), -ETIMEDOUT);
    return device;
}

static void nothing_overtakes_a_trim_that_timed_out(void **state)
{
    struct device *device = open_with_a_hung_trim();
    int err;
    (void)state;

    assert_int_equal(write_version(device, BLOCK_BYTES, 0, 1), -ETIMEDOUT);
    sem_post(&drive_answers);
    while ((err = write_version(device, BLOCK_BYTES, 0, 1)) == -ETIMEDOUT)
        sched_yield();
    assert_int_equal(err, 0);
    device_close(device);
}

static void a_closed_device_stays_locked_until_its_trim_returns(void **state)
{
    struct device *device = open_with_a_hung_trim();
    int err;
    (void)state;

    device_close(device);
    assert_open_refused("disk", DEVICE_EXCLUSIVE, EBUSY, "is in use");
    sem_post(&drive_answers);
    while ((err = device_open("disk", DEVICE_EXCLUSIVE, &device, NULL)) == -EBUSY)
        continue;
    assert_int_equal(err, 0);
    device_close(device);
}

static void a_pause_of_the_process_times_no_trim_out(void **state)
{
    int status;
    (void)state;
    make_sparse_file("disk", MIB);
    struct device *device = open_or_fail("disk", 0);
    device->timeout_ms = 300;

    pid_t child = fork();
    if (!child) {
        process_pauses = true;
        _exit(-device_trim(device, MIB, 0));
    }
    assert_int_equal(waitpid(child, &status, WUNTRACED), child);
    runtime_sleep(runtime_system(), NS_PER_S);
    kill(child, SIGCONT);
    assert_int_equal(waitpid(child, &status, 0), child);
    assert_int_equal(status, 0);
    device_close(device);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        IN_FOLDER(a_pause_of_the_process_times_no_trim_out),
        IN_FOLDER(nothing_overtakes_a_trim_that_timed_out),
        IN_FOLDER(a_closed_device_stays_locked_until_its_trim_returns),
    };
    sem_init(&drive_answers, 0, 0);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
