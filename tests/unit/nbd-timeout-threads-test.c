/* What becomes of the commands that an NBD server did not answer in time, and of the server. */

#include <errno.h>
#include <net/if.h>
#include <sched.h>
#include <signal.h>
#include <spawn.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common/log.h"
#include "tests/support/nbd-server.h"

/* The first command that comes to this waits for the file "go". */
#define GATE "if mkdir first; then until [ -e go -o ! -e disk ]; do sleep 0.01; done; fi; "
#define SCRIPTED "eval thread_model='echo parallel' get_size='echo 4M' "
#define READ "head -c $3 disk"
#define HOLDS_A_WRITE SCRIPTED "pread='" READ "' pwrite='cat >data.$$; " GATE "cp data.$$ disk'"
/* The first flush is held, and fails. The others leave the file "flushed", and succeed. */
#define LOSES_A_WRITE                                                                              \
    SCRIPTED "pread='" READ                                                                        \
             "' pwrite='cat >disk' flush='[ -e first ] && exec touch flushed; " GATE "exit 1'"

enum {
    PATIENT_MS = 60000
};

/* Requests fail until the window has passed, and Larder has logged what it then found. */
static void outlast_window(struct device *device)
{
    uint8_t byte;
    uint32_t lines = log_lines;
    AWAIT((assert_int_equal(device_read(device, &byte, 1, 0), -ENOTCONN), log_lines > lines));
}

static void time_out_at_the_gate(struct device *device, enum device_op op)
{
    struct background late;
    background_start(&late, device, op);
    AWAIT(!access("first", F_OK));
    device->timeout_ms = 1;
    assert_int_equal(background_finish(&late), -ETIMEDOUT);
}

static void check_late_write(struct device *device)
{
    assert_int_equal(device_flush(device), 0);
    time_out_at_the_gate(device, DEVICE_OP_WRITE);
    outlast_window(device);
    assert_int_equal(write_version(device, BLOCK_BYTES, 0, 2), -ENOTCONN);
    assert_int_equal(device_flush(device), -ENOTCONN);

    device->timeout_ms = PATIENT_MS;
    make_sparse_file("go", 0);
    AWAIT(holds_version(device, BLOCK_BYTES, 0, 1));
    assert_int_equal(write_version(device, BLOCK_BYTES, 0, 2), 0);
    assert_true(holds_version(device, BLOCK_BYTES, 0, 2));
    device_close(device);
}

static void nothing_overtakes_a_write_that_timed_out(void **state)
{
    (void)state;
    check_late_write(serve_and_open(HOLDS_A_WRITE));
}

static pid_t qemu;

static int tear_down_qemu(void **state)
{
    if (qemu) {
        kill(qemu, SIGKILL);
        waitpid(qemu, NULL, 0);
    }
    return tear_down_server(state);
}

/* It would close its end of a connection that we ended, with the write still running. */
static void nothing_does_in_qemu_nbd(void **state)
{
    char *words[] = {"sh", "-c",
                     "exec qemu-nbd --format=raw --persistent --shared=0 --socket=\"$PWD/qemu\" "
                     "--pid-file=qemu.pid '" URI "' 2>>log",
                     NULL};

    (void)state;
    start_server(HOLDS_A_WRITE);
    assert_int_equal(posix_spawnp(&qemu, "sh", NULL, NULL, words, environ), 0);
    AWAIT(!access("qemu.pid", F_OK));
    check_late_write(open_or_fail("nbd+unix:///?socket=qemu", 0));
}

static void a_read_that_is_never_answered_costs_only_the_connection(void **state)
{
    (void)state;
    struct device *device =
        serve_and_open(SCRIPTED "pread='" GATE READ "' pwrite='dd of=disk conv=notrunc'");
    assert_int_equal(write_version(device, BLOCK_BYTES, 0, 1), 0);
    time_out_at_the_gate(device, DEVICE_OP_READ);
    device->timeout_ms = 2000;
    AWAIT(holds_version(device, BLOCK_BYTES, 0, 1));
    device->timeout_ms = PATIENT_MS;
    /* The write went with the old connection. */
    assert_int_equal(device_flush(device), -EIO);
    device_close(device);
}

static void a_loss_that_a_late_flush_reports_fails_the_next(void **state)
{
    (void)state;
    struct device *device = serve_and_open(LOSES_A_WRITE);
    assert_int_equal(write_version(device, BLOCK_BYTES, 0, 1), 0);
    time_out_at_the_gate(device, DEVICE_OP_FLUSH);
    device->timeout_ms = PATIENT_MS;
    make_sparse_file("go", 0);
    AWAIT(holds_version(device, BLOCK_BYTES, 0, 1));
    assert_int_equal(device_flush(device), -EIO);
    assert_int_equal(device_flush(device), 0);
    device_close(device);
}

/* Leaves one flush held at the gate, and a later one that the server has answered. */
static struct device *flush_twice_at_once(struct background flushes[2])
{
    struct device *device = serve_and_open(LOSES_A_WRITE);

    device->timeout_ms = PATIENT_MS;
    assert_int_equal(write_version(device, BLOCK_BYTES, 0, 1), 0);
    background_start(&flushes[0], device, DEVICE_OP_FLUSH);
    AWAIT(!access("first", F_OK));
    background_start(&flushes[1], device, DEVICE_OP_FLUSH);
    AWAIT(!access("flushed", F_OK));
    /* Takes longer than that reply. */
    assert_true(holds_version(device, BLOCK_BYTES, 0, 1));
    return device;
}

static void so_it_does_though_a_flush_beside_it_succeeded(void **state)
{
    struct background flushes[2];
    (void)state;
    struct device *device = flush_twice_at_once(flushes);
    device->timeout_ms = 1;
    assert_true(background_finish(&flushes[0]) < 0 && background_finish(&flushes[1]) < 0);

    device->timeout_ms = PATIENT_MS;
    make_sparse_file("go", 0);
    AWAIT(holds_version(device, BLOCK_BYTES, 0, 1));
    assert_int_equal(device_flush(device), -EIO);
    device_close(device);
}

static void nor_does_that_success_count_if_the_connection_ends_first(void **state)
{
    struct background flushes[2];
    (void)state;
    struct device *device = flush_twice_at_once(flushes);
    kill_server();
    make_sparse_file("go", 0);
    start_server(LOSES_A_WRITE);
    assert_int_equal(background_finish(&flushes[0]), -EIO);
    assert_int_equal(background_finish(&flushes[1]), -EIO);
    assert_int_equal(device_flush(device), 0);
    device_close(device);
}

static void a_server_that_is_restarted_with_a_write_unanswered_is_used_again(void **state)
{
    (void)state;
    struct device *device = serve_and_open("file disk");
    freeze_server();
    device->timeout_ms = 50;
    assert_int_equal(write_version(device, BLOCK_BYTES, 0, 1), -ETIMEDOUT);
    device->timeout_ms = PATIENT_MS;
    kill_server();
    start_server("file disk");
    AWAIT(holds_zeros(device, BLOCK_BYTES, 0));
    device_close(device);
}

static void a_second_device_does_not_overtake_the_first_even_after_its_close(void **state)
{
    struct device *second;
    (void)state;
    struct device *device = serve_and_open(HOLDS_A_WRITE);
    time_out_at_the_gate(device, DEVICE_OP_WRITE);
    assert_open_refused(URI, 0, EINPROGRESS, "restart that server");
    device_close(device);
    assert_open_refused(URI, 0, EINPROGRESS, "restart that server");

    make_sparse_file("go", 0);
    AWAIT(!device_open(URI, 0, &second, NULL));
    assert_true(holds_version(second, BLOCK_BYTES, 0, 1));
    device_close(second);
}

static void a_stalled_device_makes_way_where_one_client_is_allowed(void **state)
{
    uint8_t byte;
    (void)state;
    struct device *device = serve_and_open("--filter=noparallel file disk serialize=connections");
    freeze_server();
    device->timeout_ms = 50;
    assert_int_equal(device_read(device, &byte, 1, 0), -ETIMEDOUT);
    kill(server, SIGCONT);
    device_close(open_or_fail(URI, 0));
    device_close(device);
}

static void the_rest_of_a_write_that_timed_out_is_never_sent(void **state)
{
    struct background first;
    struct rlimit usual;
    (void)state;
    struct device *device = serve_and_open(HOLDS_A_WRITE);
    background_start(&first, device, DEVICE_OP_WRITE);
    AWAIT(!access("first", F_OK));
    freeze_server();
    /* Nor is the order lost while there are no descriptors for a gag. */
    assert_int_equal(getrlimit(RLIMIT_NOFILE, &usual), 0);
    assert_int_equal(setrlimit(RLIMIT_NOFILE, &(struct rlimit){3, usual.rlim_max}), 0);
    device->timeout_ms = 500;
    assert_true(write_version(device, 2 * MIB, 0, 2) < 0);
    assert_true(background_finish(&first) < 0);

    kill(server, SIGCONT);
    outlast_window(device);
    assert_int_equal(write_version(device, BLOCK_BYTES, 0, 3), -ENOTCONN);
    assert_int_equal(setrlimit(RLIMIT_NOFILE, &usual), 0);
    assert_int_equal(write_version(device, BLOCK_BYTES, 0, 3), -ENOTCONN);
    device->timeout_ms = PATIENT_MS;
    make_sparse_file("go", 0);
    AWAIT(holds_version(device, BLOCK_BYTES, 0, 1));
    assert_int_equal(run_program("sh", "-c", "set -- data.*; [ $# = 1 ]", NULL), 0);
    device_close(device);
}

static void a_server_that_is_stopping_is_not_let_go_with_a_write_unanswered(void **state)
{
    struct background late;
    struct background refused;
    struct device *second;
    (void)state;
    struct device *device = serve_and_open(HOLDS_A_WRITE);
    background_start(&late, device, DEVICE_OP_WRITE);
    AWAIT(!access("first", F_OK));
    freeze_server();
    device->timeout_ms = 500;
    background_start(&refused, device, DEVICE_OP_READ);
    assert_true(background_finish(&late) < 0 && background_finish(&refused) < 0);

    kill(server, SIGTERM);
    kill(server, SIGCONT);
    outlast_window(device);
    assert_int_equal(device_open(URI, 0, &second, NULL), -EINPROGRESS);
    make_sparse_file("go", 0);
    AWAIT(device_open(URI, 0, &second, NULL) != -EINPROGRESS);
    device_close(device);
}

static bool server_has_refused(void)
{
    return !run_program("grep", "-q", "sending error reply", "log", NULL);
}

static void nor_is_one_that_has_not_timed_out(void **state)
{
    struct background slow;
    struct background refused;
    (void)state;
    struct device *device = serve_and_open("-v " HOLDS_A_WRITE);
    device->timeout_ms = PATIENT_MS;
    background_start(&slow, device, DEVICE_OP_WRITE);
    AWAIT(!access("first", F_OK));
    kill(server, SIGTERM);
    for (;;) {
        background_start(&refused, device, DEVICE_OP_READ);
        AWAIT(refused.done || server_has_refused());
        if (server_has_refused())
            break;
        assert_int_equal(background_finish(&refused), 0);
    }

    make_sparse_file("go", 0);
    /* Only the old server can have answered it. */
    assert_int_equal(background_finish(&slow), 0);
    AWAIT(waitpid(server, NULL, WNOHANG) == server);
    start_server(HOLDS_A_WRITE);
    assert_int_equal(background_finish(&refused), 0);
    device_close(device);
}

static void a_closed_device_lets_its_server_go_once_it_has_answered(void **state)
{
    (void)state;
    struct device *device = serve_and_open(HOLDS_A_WRITE);
    time_out_at_the_gate(device, DEVICE_OP_WRITE);
    device_close(device);
    make_sparse_file("go", 0);
    kill(server, SIGTERM);
    AWAIT(waitpid(server, NULL, WNOHANG) == server);
    server = 0;
}

static void *read_much(void *device)
{
    void *data = malloc(MIB);
    (void)device_read(device, data, MIB, 0);
    free(data);
    return NULL;
}

static void *write_much(void *device)
{
    (void)write_version(device, 2 * MIB, MIB, 2);
    return NULL;
}

/* The writes are too long for the socket, and the replies to the reads are too. */
static void freeze_under_load(struct device *device, size_t writers)
{
    pthread_t threads[16];

    freeze_server();
    device->timeout_ms = 500;
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        assert_int_equal(pthread_create(&threads[i], NULL,
                                        i + writers < COUNT_OF(threads) ? read_much : write_much,
                                        device),
                         0);
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        pthread_join(threads[i], NULL);
}

/* nbdkit logs a reply that it cannot send, and before 1.34 may abort at it. */
static void thaw_unharmed(struct device *device)
{
    device->timeout_ms = PATIENT_MS;
    kill(server, SIGCONT);
    AWAIT(holds_version(device, BLOCK_BYTES, 0, 1));
    assert_int_equal(run_program("grep", "-E", "write (reply|data)|Assertion", "log", NULL), 1);
}

static void check_thaws(struct device *device)
{
    assert_int_equal(write_version(device, BLOCK_BYTES, 0, 1), 0);
    freeze_under_load(device, 8);
    outlast_window(device);
    thaw_unharmed(device);

    AWAIT(!device_flush(device));
    assert_int_equal(write_version(device, BLOCK_BYTES, 0, 1), 0);
    freeze_under_load(device, 0);
    thaw_unharmed(device);
    /* The connection has lasted, so the last write is not in doubt. */
    assert_int_equal(device_flush(device), 0);
    device_close(device);
}

static void a_server_that_froze_under_load_is_used_again_when_it_thaws(void **state)
{
    (void)state;
    check_thaws(serve_and_open("file disk"));
}

static void so_is_one_over_tcp(void **state)
{
    (void)state;
    check_thaws(serve_over_tcp_and_open("file disk"));
}

static void so_is_one_that_takes_a_single_client(void **state)
{
    (void)state;
    check_thaws(serve_and_open("--filter=noparallel file disk serialize=connections"));
}

static bool set_loopback(short flags)
{
    struct ifreq request = {.ifr_name = "lo", .ifr_flags = flags};
    int fd = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    bool done = !ioctl(fd, SIOCSIFFLAGS, &request);
    close(fd);
    return done;
}

static uint32_t warnings_of_late_writes;

static void count_warning(enum log_level level, const char *event, const char *line)
{
    (void)level, (void)event;
    warnings_of_late_writes += strstr(line, "out of reach with writes unanswered") != NULL;
}

/* Comes last, because the process stays in the network namespace that it makes. */
static void a_write_that_never_left_is_not_delivered_when_the_network_is_back(void **state)
{
    uint8_t byte;
    (void)state;
    if ((unshare(CLONE_NEWNET) && unshare(CLONE_NEWUSER | CLONE_NEWNET)) || !set_loopback(IFF_UP))
        skip();
    struct device *device = serve_over_tcp_and_open("file disk");
    assert_int_equal(write_version(device, BLOCK_BYTES, 0, 1), 0);
    assert_int_equal(device_flush(device), 0);

    log_set_sink(count_warning);
    assert_true(set_loopback(0));
    device->timeout_ms = 500;
    assert_int_equal(write_version(device, BLOCK_BYTES, 0, 2), -ETIMEDOUT);
    /* A flush has nothing left to wait for once the connection is given up. */
    AWAIT((assert_int_equal(device_read(device, &byte, 1, 0), -ENOTCONN), !device_flush(device)));
    assert_int_equal(warnings_of_late_writes, 1);

    device->timeout_ms = PATIENT_MS;
    assert_true(set_loopback(IFF_UP));
    AWAIT(!write_version(device, BLOCK_BYTES, MIB, 3));
    assert_true(holds_version(device, BLOCK_BYTES, 0, 1));

    /* With time enough for TCP to find the host silent, it takes no further request. */
    assert_int_equal(device_flush(device), 0);
    assert_true(set_loopback(0));
    device->timeout_ms = 4000;
    assert_int_equal(write_version(device, BLOCK_BYTES, 0, 2), -ETIMEDOUT);
    device->timeout_ms = PATIENT_MS;
    assert_true(set_loopback(IFF_UP));
    assert_int_equal(device_flush(device), 0);
    AWAIT(holds_version(device, BLOCK_BYTES, 0, 1));
    device_close(device);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        WITH_SERVER(nothing_overtakes_a_write_that_timed_out),
        cmocka_unit_test_setup_teardown(nothing_does_in_qemu_nbd, set_up_server, tear_down_qemu),
        WITH_SERVER(a_read_that_is_never_answered_costs_only_the_connection),
        WITH_SERVER(a_loss_that_a_late_flush_reports_fails_the_next),
        WITH_SERVER(so_it_does_though_a_flush_beside_it_succeeded),
        WITH_SERVER(nor_does_that_success_count_if_the_connection_ends_first),
        WITH_SERVER(a_server_that_is_restarted_with_a_write_unanswered_is_used_again),
        WITH_SERVER(a_second_device_does_not_overtake_the_first_even_after_its_close),
        WITH_SERVER(a_stalled_device_makes_way_where_one_client_is_allowed),
        WITH_SERVER(the_rest_of_a_write_that_timed_out_is_never_sent),
        WITH_SERVER(a_server_that_is_stopping_is_not_let_go_with_a_write_unanswered),
        WITH_SERVER(nor_is_one_that_has_not_timed_out),
        WITH_SERVER(a_closed_device_lets_its_server_go_once_it_has_answered),
        WITH_SERVER(a_server_that_froze_under_load_is_used_again_when_it_thaws),
        WITH_SERVER(so_is_one_over_tcp),
        WITH_SERVER(so_is_one_that_takes_a_single_client),
        WITH_SERVER(a_write_that_never_left_is_not_delivered_when_the_network_is_back),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
