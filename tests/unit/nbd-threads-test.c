/* The NBD device, against stock nbdkit serving the file "disk" on the socket "sock". */

#include <errno.h>
#include <signal.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common/devices/probe.h"
#include "tests/support/nbd-server.h"

static void check_server(const char *arguments, const char *uri)
{
    make_sparse_file("disk", 4 * MIB);
    start_server(arguments);
    struct device *device = open_or_fail(uri, 0);
    check_device_against_model(device, 200);
    check_neighbouring_writers(device);
    assert_int_equal(log_lines, 0);
    device_close(device);
    kill_server();
}

static void an_export_matches_the_model_whatever_the_server_demands(void **state)
{
    (void)state;
    check_server("file disk", URI);
    check_server("--filter=blocksize-policy file disk blocksize-minimum=4096 "
                 "blocksize-preferred=4096 blocksize-maximum=65536 blocksize-error-policy=error",
                 URI);
    check_server("--no-sr --filter=nozero file disk", URI);
}

static _Atomic bool memory_is_short;
static _Atomic uint32_t refusals;

void *__real_aligned_alloc(size_t alignment, size_t size_bytes);
void *__wrap_aligned_alloc(size_t alignment, size_t size_bytes);

void *__wrap_aligned_alloc(size_t alignment, size_t size_bytes)
{
    if (!memory_is_short || size_bytes <= BLOCK_BYTES)
        return __real_aligned_alloc(alignment, size_bytes);
    refusals++;
    return NULL;
}

/* Comes first, while no large buffer is there to be recycled. */
static void large_requests_succeed_without_memory_for_their_copies(void **state)
{
    (void)state;
    struct device *device = serve_and_open("file disk");
    memory_is_short = true;
    assert_int_equal(write_version(device, MIB, 0, 1), 0);
    assert_true(holds_version(device, MIB, 0, 1));
    memory_is_short = false;
    assert_int_equal(refusals, 2);
    device_close(device);
}

static void an_export_works_over_tcp(void **state)
{
    (void)state;
    struct device *device = serve_over_tcp_and_open("file disk");
    check_device_against_model(device, 200);
    device_close(device);
}

static void an_export_works_over_tls(void **state)
{
    (void)state;
    assert_int_equal(run_program("sh", "-c", "echo me:0123456789abcdef0123456789abcdef >psk", NULL),
                     0);
    check_server("--tls=require --tls-psk=psk file disk",
                 "nbds+unix://me@/?socket=sock&tls-psk-file=psk");
}

static void holes_and_contents_are_seen_through_the_server(void **state)
{
    struct device_contents contents;
    (void)state;
    struct device *device = serve_and_open("file disk");
    assert_int_equal(write_version(device, MIB, MIB, 1), 0);
    assert_int_equal(count_hole_bytes(device), 3 * MIB);
    assert_int_equal(run_program("mke2fs", "-q", "-t", "ext2", "disk", NULL), 0);
    assert_int_equal(device_probe(device, &contents, NULL), 0);
    assert_string_equal(contents.text, "an ext2 file system");
    device_close(device);
}

static void a_bad_uri_is_refused_without_its_secrets(void **state)
{
    struct device *device;
    struct error error;
    (void)state;
    assert_open_refused(URI, 0, ENOENT, "cannot connect to " URI);
    assert_open_refused("nbdx+unix:///?socket=sock", 0, EINVAL, "check the URI");
    assert_true(device_open("nbd+unix://me:hush hush@/?socket=sock", 0, &device, &error) < 0);
    assert_null(strstr(error.text, "hush"));
}

static void the_servers_errors_and_read_only_state_come_through(void **state)
{
    (void)state;
    struct device *device =
        serve_and_open("--filter=error file disk error-pwrite=ENOSPC error-pwrite-rate=1");
    assert_int_equal(write_version(device, 1, 0, 1), -ENOSPC);
    assert_int_equal(log_lines, 0);
    device_close(device);
    kill_server();
    device = serve_and_open("-r file disk");
    assert_int_equal(write_version(device, 1, 0, 1), -EPERM);
    device_close(device);
}

static void many_requests_are_in_flight_at_once(void **state)
{
    struct background reads[8];
    (void)state;
    /* No read is answered until all have arrived. */
    struct device *device = serve_and_open(
        "eval thread_model='echo parallel' get_size='echo 1M' pread=': >arrived.$$; "
        "until set -- arrived.*; [ $# = 8 -o ! -e disk ]; do sleep 0.01; done; head -c 4096 disk'");
    for (size_t i = 0; i < COUNT_OF(reads); i++)
        background_start(&reads[i], device, DEVICE_OP_READ);
    for (size_t i = 0; i < COUNT_OF(reads); i++)
        assert_int_equal(background_finish(&reads[i]), 0);
    device_close(device);
}

static void a_flush_fails_once_if_a_lost_connection_had_unflushed_writes(void **state)
{
    (void)state;
    struct device *device = serve_and_open("file disk");
    assert_int_equal(write_version(device, BLOCK_BYTES, 0, 1), 0);
    assert_int_equal(device_flush(device), 0);
    kill_server();
    start_server("file disk");
    assert_int_equal(write_version(device, BLOCK_BYTES, 0, 2), 0);
    assert_int_equal(device_flush(device), 0);

    assert_int_equal(device_zero(device, BLOCK_BYTES, 0, 0), 0);
    kill_server();
    start_server("file disk");
    assert_int_equal(write_version(device, BLOCK_BYTES, MIB, 3), 0);
    assert_int_equal(device_flush(device), -EIO);
    assert_int_equal(device_flush(device), 0);
    device_close(device);
}

static void an_unverified_device_is_not_read_while_writes_may_be_lost(void **state)
{
    uint8_t byte;
    (void)state;
    start_server("file disk");
    struct device *device = open_or_fail(URI, DEVICE_UNVERIFIED);
    assert_int_equal(write_version(device, BLOCK_BYTES, 0, 1), 0);
    kill_server();
    start_server("file disk");
    assert_int_equal(device_read(device, &byte, 1, 0), -EIO);
    assert_int_equal(device_flush(device), -EIO);
    assert_int_equal(device_read(device, &byte, 1, 0), 0);
    device_close(device);
}

static void requests_wait_for_a_server_that_restarts(void **state)
{
    struct background writes[4];
    (void)state;
    struct device *device = serve_and_open("file disk");
    freeze_server();
    for (size_t i = 0; i < COUNT_OF(writes); i++)
        background_start(&writes[i], device, DEVICE_OP_WRITE);
    kill_server();
    AWAIT(log_lines >= 2);
    start_server("file disk");
    for (size_t i = 0; i < COUNT_OF(writes); i++)
        assert_int_equal(background_finish(&writes[i]), 0);
    assert_int_equal(device_flush(device), 0);
    assert_true(holds_version(device, BLOCK_BYTES, 0, 1));
    device_close(device);
}

static void a_server_that_is_told_to_stop_is_let_go(void **state)
{
    uint8_t byte;
    (void)state;
    struct device *device = serve_and_open("file disk");
    device->timeout_ms = 100;
    kill(server, SIGTERM);
    AWAIT(device_read(device, &byte, 1, 0) == -ENOTCONN &&
          waitpid(server, NULL, WNOHANG) == server);
    server = 0;
    device_close(device);
}

static void a_dead_server_fails_requests_with_few_logs_until_it_is_back_unchanged(void **state)
{
    uint8_t byte;
    (void)state;
    struct device *device = serve_and_open("file disk");
    assert_int_equal(write_version(device, BLOCK_BYTES, 0, 1), 0);
    device->timeout_ms = 200;
    kill_server();
    for (int i = 0; i < 10000; i++)
        assert_int_equal(device_read(device, &byte, 1, 0), -ENOTCONN);
    assert_in_range(log_lines, 1, 4);

    start_server("eval get_size='touch asked; echo 8M' pread='head -c $3 /dev/zero'");
    AWAIT((assert_int_equal(device_read(device, &byte, 1, 0), -ENOTCONN), !access("asked", F_OK)));
    kill_server();
    start_server("file disk");
    AWAIT(holds_version(device, BLOCK_BYTES, 0, 1));
    device_close(device);
}

static void a_device_works_and_reconnects_in_a_child_that_changed_directory(void **state)
{
    int status;
    (void)state;
    struct device *device = serve_and_open("file disk");
    pid_t child = fork();
    if (!child) {
        bool worked = !chdir("/") && !write_version(device, BLOCK_BYTES, 0, 1);
        (void)raise(SIGSTOP);
        _exit(worked && holds_version(device, BLOCK_BYTES, 0, 1) ? 0 : 1);
    }
    waitpid(child, NULL, WUNTRACED);
    kill_server();
    start_server("file disk");
    kill(child, SIGCONT);
    assert_int_equal(waitpid(child, &status, 0), child);
    assert_int_equal(status, 0);
    device_close(device);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        WITH_SERVER(large_requests_succeed_without_memory_for_their_copies),
        WITH_SERVER(an_export_matches_the_model_whatever_the_server_demands),
        WITH_SERVER(an_export_works_over_tcp),
        WITH_SERVER(an_export_works_over_tls),
        WITH_SERVER(holes_and_contents_are_seen_through_the_server),
        WITH_SERVER(a_bad_uri_is_refused_without_its_secrets),
        WITH_SERVER(the_servers_errors_and_read_only_state_come_through),
        WITH_SERVER(many_requests_are_in_flight_at_once),
        WITH_SERVER(a_flush_fails_once_if_a_lost_connection_had_unflushed_writes),
        WITH_SERVER(an_unverified_device_is_not_read_while_writes_may_be_lost),
        WITH_SERVER(requests_wait_for_a_server_that_restarts),
        WITH_SERVER(a_server_that_is_told_to_stop_is_let_go),
        WITH_SERVER(a_dead_server_fails_requests_with_few_logs_until_it_is_back_unchanged),
        WITH_SERVER(a_device_works_and_reconnects_in_a_child_that_changed_directory),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
