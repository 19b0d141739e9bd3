#include "cli/serve/child.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include <unistd.h>

#include "cli/serve/nbdkit.h"
#include "common/runtime.h"
#include "common/units.h"
#include "service/run-dir.h"

static bool ignores_hangups(void)
{
    struct sigaction hangup;
    return sigaction(SIGHUP, NULL, &hangup) == 0 && hangup.sa_handler == SIG_IGN;
}

int signals_catch(struct signals *signals, struct error *error)
{
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, SIGTERM);
    sigaddset(&set, SIGINT);
    sigaddset(&set, SIGQUIT);
    sigaddset(&set, SIGCHLD);
    if (!ignores_hangups())
        sigaddset(&set, SIGHUP);

    /* A reader that has taken the URI and closed the pipe must not end the server. */
    (void)signal(SIGPIPE, SIG_IGN);
    (void)signal(SIGCHLD, SIG_DFL);
    sigprocmask(SIG_BLOCK, &set, &signals->former_mask);
    signals->fd = signalfd(-1, &set, SFD_CLOEXEC | SFD_NONBLOCK);
    return signals->fd < 0 ? error_set(error, errno, "signalfd: %s", strerror(errno)) : 0;
}

static bool stop_was_asked(const struct signals *signals)
{
    struct signalfd_siginfo info;
    bool asked = false;
    while (read(signals->fd, &info, sizeof(info)) == sizeof(info))
        asked |= info.ssi_signo != SIGCHLD;
    return asked;
}

/* Returns false once the deadline has passed. */
static bool poll_until(struct pollfd *fds, nfds_t count, uint64_t deadline_ns)
{
    uint64_t left_ns = minus_u64(deadline_ns, runtime_now_ns(runtime_system()));
    int timeout_ms = deadline_ns == WAIT_FOREVER ? -1 : (int)divide_up(left_ns, NS_PER_MS);
    return poll(fds, count, timeout_ms) != 0;
}

static void become_nbdkit(const struct string_list *line, const struct signals *signals,
                          int ready_fd, pid_t parent)
{
    if (prctl(PR_SET_PDEATHSIG, SIGKILL) != 0 || getppid() != parent)
        _exit(EXIT_FAILED);

    /* If this host mounts the export, memory reclaim in the server must not wait for writes to it.
     * Only a privileged process may say so. */
    (void)prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0);

    char number[16];
    (void)snprintf(number, sizeof(number), "%d", fcntl(ready_fd, F_DUPFD, STDERR_FILENO + 1));
    setenv(READY_FD_VARIABLE, number, 1);
    unsetenv("NOTIFY_SOCKET");

    /* nbdkit quits on a hangup even under nohup, unless the signal never reaches it. */
    sigset_t mask = signals->former_mask;
    if (ignores_hangups())
        sigaddset(&mask, SIGHUP);
    sigprocmask(SIG_SETMASK, &mask, NULL);

    nbdkit_exec(line->items);
    _exit(fail("cannot run nbdkit: %s", strerror(errno)));
}

int child_start(struct child *child, const struct string_list *line, const struct signals *signals,
                struct error *error)
{
    int ends[2];
    if (pipe2(ends, O_CLOEXEC | O_NONBLOCK) != 0)
        return error_set(error, errno, "cannot start nbdkit: %s", strerror(errno));

    pid_t parent = getpid();
    *child = (struct child){.pid = fork(), .ready_fd = ends[0]};
    if (child->pid == 0)
        become_nbdkit(line, signals, ends[1], parent);
    int err =
        child->pid < 0 ? error_set(error, errno, "cannot start nbdkit: %s", strerror(errno)) : 0;
    close(ends[1]);
    if (err)
        close(ends[0]);
    return err;
}

/* Returns true when the child has just said that it is ready. */
static bool hear_verdict(struct child *child)
{
    char line[32] = "";
    if (child->ready_fd < 0 ||
        (read(child->ready_fd, line, sizeof(line) - 1) < 0 && errno == EAGAIN))
        return false;
    close(child->ready_fd);
    child->ready_fd = -1;
    child->ready = strcmp(line, READY_LINE) == 0;
    child->refused = strcmp(line, REFUSED_LINE) == 0;
    return child->ready;
}

enum child_event child_wait(struct child *child, const struct signals *signals,
                            uint64_t deadline_ns)
{
    for (;;) {
        if (stop_was_asked(signals))
            return CHILD_STOP_ASKED;
        if (hear_verdict(child))
            return CHILD_READY;
        if (waitpid(child->pid, &child->wait_status, WNOHANG) == child->pid) {
            (void)hear_verdict(child);
            if (child->ready_fd >= 0)
                close(child->ready_fd);
            return CHILD_ENDED;
        }

        struct pollfd watch[] = {{.fd = signals->fd, .events = POLLIN},
                                 {.fd = child->ready_fd, .events = POLLIN}};
        if (!poll_until(watch, COUNT_OF(watch), deadline_ns))
            return CHILD_TIMED_OUT;
    }
}
