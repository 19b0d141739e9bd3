/* What becomes of the commands that an NBD server did not answer in time, and of the server. */

#include <errno.h>
#include <net/if.h>
#include <sched.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "tests/support/nbd-server.h"

static void a_write_that_timed_out_does_not_land_on_a_later_one(void **state)
{
    struct background late;
    uint8_t byte;
    (void)state;
    /* The first write waits for the file "go". */
    struct device *device = serve_and_open(
        "eval thread_model='echo parallel' get_size='echo 4M' pread='head -c $3 disk' "
        "pwrite='cat >data.$$; if mkdir first; then "
        "until [ -e go -o ! -e disk ]; do sleep 0.01; done; fi; cp data.$$ disk'");
    background_start(&late, device, DEVICE_OP_WRITE);
    AWAIT(!access("first", F_OK));
    device->timeout_ms = 1;
    assert_int_equal(background_finish(&late), -ETIMEDOUT);

    device->timeout_ms = 60000;
    assert_int_equal(device_read(device, &byte, 1, 0), -ENOTCONN);
    make_sparse_file("go", 0);
    AWAIT(!write_version(device, BLOCK_BYTES, 0, 2));
    assert_true(holds_version(device, BLOCK_BYTES, 0, 2));
    device_close(device);
}

static void a_frozen_server_times_out_and_is_used_again_when_it_thaws(void **state)
{
    uint8_t byte;
    (void)state;
    struct device *device = serve_and_open("file disk");
    assert_int_equal(write_version(device, BLOCK_BYTES, 0, 1), 0);
    freeze_server();
    device->timeout_ms = 50;
    assert_int_equal(device_read(device, &byte, 1, 0), -ETIMEDOUT);
    assert_int_equal(device_read(device, &byte, 1, 0), -ENOTCONN);
    device->timeout_ms = 60000;
    kill(server, SIGCONT);
    AWAIT(holds_version(device, BLOCK_BYTES, 0, 1));
    device_close(device);
}

/* Outlasts the window, and an attempt to reconnect. */
static void await_failed_redial(struct device *device)
{
    uint8_t byte;
    uint32_t lines = log_lines;
    AWAIT((assert_int_equal(device_read(device, &byte, 1, 0), -ENOTCONN), log_lines > lines));
}

static void a_write_that_waited_in_a_frozen_server_does_not_land_on_a_later_one(void **state)
{
    (void)state;
    /* Only the short write is slow. */
    struct device *device = serve_and_open(
        "eval thread_model='echo parallel' get_size='echo 4M' pread='head -c $3 disk' "
        "pwrite='cat >data.$$; if [ $3 = 512 ]; then sleep 0.5; fi; cp data.$$ disk; "
        ": >done.$3'");
    freeze_server();
    device->timeout_ms = 50;
    assert_int_equal(write_version(device, 512, 0, 1), -ETIMEDOUT);
    await_failed_redial(device);

    device->timeout_ms = 60000;
    kill(server, SIGCONT);
    AWAIT(!write_version(device, BLOCK_BYTES, 0, 2));
    AWAIT(!access("done.512", F_OK));
    assert_true(holds_version(device, BLOCK_BYTES, 0, 2));
    device_close(device);
}

static void *read_much(void *device)
{
    void *data = malloc(MIB);
    (void)device_read(device, data, MIB, 0);
    free(data);
    return NULL;
}

/* The write is too long for the socket, and the replies to the reads before it are too. */
static void freeze_within_a_write(struct device *device)
{
    pthread_t readers[8];

    freeze_server();
    device->timeout_ms = 500;
    for (size_t i = 0; i < COUNT_OF(readers); i++)
        assert_int_equal(pthread_create(&readers[i], NULL, read_much, device), 0);
    assert_true(write_version(device, 32 * MIB, MIB, 2) < 0);
    for (size_t i = 0; i < COUNT_OF(readers); i++)
        pthread_join(readers[i], NULL);
}

/* nbdkit logs a reply that it cannot send, and before 1.34 may abort at it. */
static void thaw_unharmed(struct device *device)
{
    device->timeout_ms = 60000;
    kill(server, SIGCONT);
    AWAIT(holds_version(device, BLOCK_BYTES, 0, 1));
    assert_int_equal(run_program("grep", "-E", "write (reply|data)|Assertion", "log", NULL), 1);
}

static void check_thaws_under_load(struct device *device)
{
    assert_int_equal(write_version(device, BLOCK_BYTES, 0, 1), 0);
    freeze_within_a_write(device);
    await_failed_redial(device);
    thaw_unharmed(device);

    freeze_within_a_write(device);
    thaw_unharmed(device);
    device_close(device);
}

static void a_server_that_froze_within_a_write_lives_through_the_thaw(void **state)
{
    (void)state;
    check_thaws_under_load(serve_and_open("memory 64M"));
}

static void so_does_one_over_tcp(void **state)
{
    (void)state;
    check_thaws_under_load(serve_over_tcp_and_open("memory 64M"));
}

static void so_does_one_that_takes_a_single_client(void **state)
{
    (void)state;
    check_thaws_under_load(serve_and_open("--filter=noparallel memory 64M serialize=connections"));
}

static void set_loopback(short flags)
{
    struct ifreq request = {.ifr_name = "lo", .ifr_flags = flags};
    int fd = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    assert_int_equal(ioctl(fd, SIOCSIFFLAGS, &request), 0);
    close(fd);
}

/* Comes last, because the process stays in the network namespace that it makes. */
static void a_write_that_never_left_is_not_delivered_when_the_network_is_back(void **state)
{
    (void)state;
    if (unshare(CLONE_NEWNET) && unshare(CLONE_NEWUSER | CLONE_NEWNET))
        skip();
    set_loopback(IFF_UP);
    struct device *device = serve_over_tcp_and_open("file disk");
    assert_int_equal(write_version(device, BLOCK_BYTES, 0, 1), 0);

    set_loopback(0);
    device->timeout_ms = 500;
    assert_int_equal(write_version(device, BLOCK_BYTES, 0, 2), -ETIMEDOUT);
    await_failed_redial(device);

    device->timeout_ms = 60000;
    set_loopback(IFF_UP);
    AWAIT(!write_version(device, BLOCK_BYTES, MIB, 3));
    assert_true(holds_version(device, BLOCK_BYTES, 0, 1));
    device_close(device);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        WITH_SERVER(a_write_that_timed_out_does_not_land_on_a_later_one),
        WITH_SERVER(a_frozen_server_times_out_and_is_used_again_when_it_thaws),
        WITH_SERVER(a_write_that_waited_in_a_frozen_server_does_not_land_on_a_later_one),
        WITH_SERVER(a_server_that_froze_within_a_write_lives_through_the_thaw),
        WITH_SERVER(so_does_one_over_tcp),
        WITH_SERVER(so_does_one_that_takes_a_single_client),
        WITH_SERVER(a_write_that_never_left_is_not_delivered_when_the_network_is_back),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
