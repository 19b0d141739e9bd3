#include "service/process/ready.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "service/run-dir.h"

#define STARTING "s"
#define SERVING "y"

static bool expecting_fork;
static int fork_pipe[2] = {-1, -1};
static int parent_fd = -1;
static bool reported;

static void before_fork(void)
{
    if (expecting_fork && pipe2(fork_pipe, O_CLOEXEC))
        expecting_fork = false;
}

static void wait_in_parent(void)
{
    if (!expecting_fork)
        return;
    close(fork_pipe[1]);

    char last = '\0';
    while (last != *SERVING) {
        ssize_t got = read(fork_pipe[0], &last, 1);
        if (got == 0 || (got < 0 && errno != EINTR))
            break;
    }
    close(fork_pipe[0]);
    if (last == *STARTING)
        _exit(EXIT_FAILURE);
    /* A child that said nothing was some other module's, and the fork that we expect may follow. */
    expecting_fork = !last;
}

static void continue_in_child(void)
{
    if (!expecting_fork)
        return;
    expecting_fork = false;
    close(fork_pipe[0]);
    parent_fd = fork_pipe[1];
}

void ready_expect_fork(void)
{
    expecting_fork = pthread_atfork(before_fork, wait_in_parent, continue_in_child) == 0;
}

static bool tell(int fd, const char *text)
{
    return fd >= 0 && write(fd, text, strlen(text)) > 0;
}

void ready_starting(void)
{
    expecting_fork = false;
    tell(parent_fd, STARTING);
}

static int supervisor_fd(void)
{
    const char *text = getenv(READY_FD_VARIABLE);
    char *end;
    long fd = text ? strtol(text, &end, 10) : -1;
    return fd > STDERR_FILENO && fd <= INT_MAX && !*end ? (int)fd : -1;
}

void ready_report(bool serving)
{
    if (reported)
        return;
    reported = true;

    int fd = supervisor_fd();
    if (tell(fd, serving ? READY_LINE : REFUSED_LINE))
        close(fd);
    /* After a refusal the parent waits on until this process has gone, with all its locks. */
    if (serving && tell(parent_fd, SERVING))
        close(parent_fd);
}
