#include "tests/support/nbd-server.h"

#include <netinet/in.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common/log.h"

pid_t server;
_Atomic uint32_t log_lines;

static void count_line(enum log_level level, const char *event, const char *line)
{
    (void)level, (void)event, (void)line;
    log_lines++;
}

/* The system's own PATH finds an nbdkit without a sanitizer, whose reports would not be ours. */
static void start_server_at(const char *place, const char *arguments)
{
    char command[512];

    unlink("sock");
    unlink("pid");
    (void)snprintf(command, sizeof(command),
                   "PATH=/usr/local/sbin:/usr/sbin:/usr/bin:$PATH; "
                   "exec nbdkit --exit-with-parent %s -P pid %s 2>>log",
                   place, arguments);
    assert_int_equal(
        posix_spawnp(&server, "sh", NULL, NULL, (char *[]){"sh", "-c", command, NULL}, environ), 0);
    AWAIT(!access("pid", F_OK));
}

void start_server(const char *arguments)
{
    start_server_at("-U sock", arguments);
}

void kill_server(void)
{
    if (server) {
        kill(server, SIGKILL);
        waitpid(server, NULL, 0);
    }
    server = 0;
}

void freeze_server(void)
{
    kill(server, SIGSTOP);
    waitpid(server, NULL, WUNTRACED);
}

int set_up_server(void **state)
{
    int err = enter_new_folder(state);
    make_sparse_file("disk", 4 * MIB);
    /* A server that is killed leaves its temporary files behind. */
    setenv("TMPDIR", *state, true);
    log_set_sink(count_line);
    log_lines = 0;
    return err;
}

int tear_down_server(void **state)
{
    kill_server();
    return remove_folder(state);
}

struct device *serve_and_open(const char *arguments)
{
    start_server(arguments);
    return open_or_fail(URI, 0);
}

struct device *serve_over_tcp_and_open(const char *arguments)
{
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    socklen_t size_bytes = sizeof(address);
    char text[64];

    /* A socket that is bound but does not listen reserves the port, and lets nbdkit share it. */
    int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    assert_int_equal(setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int)), 0);
    assert_int_equal(bind(fd, (struct sockaddr *)&address, size_bytes), 0);
    assert_int_equal(getsockname(fd, (struct sockaddr *)&address, &size_bytes), 0);
    (void)snprintf(text, sizeof(text), "-i 127.0.0.1 -p %u", ntohs(address.sin_port));
    start_server_at(text, arguments);
    close(fd);

    (void)snprintf(text, sizeof(text), "nbd://127.0.0.1:%u", ntohs(address.sin_port));
    return open_or_fail(text, 0);
}
