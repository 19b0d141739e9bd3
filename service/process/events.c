#include "service/process/events.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <syslog.h>
#include <unistd.h>

#include "common/log.h"
#include "common/runtime.h"
#include "common/string-list.h"
#include "common/units.h"
#include "service/run-dir.h"

enum {
    QUEUE_LENGTH = 64,
    COMMAND_LIMIT_S = 60,
    STOP_LIMIT_MS = 500,
    POLL_MS = 10,
};

struct event {
    enum log_level level;
    char name[48];
    char line[1280];
};

static const struct {
    const char *name;
    int priority;
} levels[] = {
    [LOG_LEVEL_INFO] = {"info", LOG_INFO},
    [LOG_LEVEL_WARNING] = {"warning", LOG_WARNING},
    [LOG_LEVEL_ERROR] = {"error", LOG_ERR},
};

static int log_fd = STDERR_FILENO;
static _Atomic bool use_syslog;

static struct {
    pthread_mutex_t lock;
    pthread_cond_t changed;
    struct event events[QUEUE_LENGTH];
    uint64_t added;
    uint64_t taken;
    uint64_t dropped;
    _Atomic uint64_t stop_at_ns; /* 0 until it is told to stop */
    bool running;
    pthread_t thread;
    const char *command;
    const char *run_dir;
} queue = {.lock = PTHREAD_MUTEX_INITIALIZER, .changed = PTHREAD_COND_INITIALIZER};

static void enqueue(enum log_level level, const char *name, const char *line)
{
    LOCK_SCOPE(&queue.lock);
    if (queue.added - queue.taken == QUEUE_LENGTH) {
        queue.dropped++;
        return;
    }
    struct event *event = &queue.events[queue.added++ % QUEUE_LENGTH];
    event->level = level;
    (void)snprintf(event->name, sizeof(event->name), "%s", name);
    (void)snprintf(event->line, sizeof(event->line), "%s", line);
    pthread_cond_signal(&queue.changed);
}

static void sink(enum log_level level, const char *event, const char *line)
{
    if (level == LOG_LEVEL_DEBUG)
        return;
    if (use_syslog)
        syslog(LOG_DAEMON | levels[level].priority, "larder: %s", line);
    else
        dprintf(log_fd, "larder: %s%s\n", level == LOG_LEVEL_WARNING ? "warning: " : "", line);
    if (event)
        enqueue(level, event, line);
}

void events_capture_log(void)
{
    int fd = fcntl(STDERR_FILENO, F_DUPFD_CLOEXEC, STDERR_FILENO + 1);
    if (fd >= 0)
        log_fd = fd;
    log_set_sink(sink);
}

void events_detach_log(void)
{
    struct stat before;
    struct stat now;
    if (fstat(log_fd, &before) || fstat(STDERR_FILENO, &now) ||
        (before.st_dev == now.st_dev && before.st_ino == now.st_ino))
        return;
    use_syslog = true;
    dup3(STDERR_FILENO, log_fd, O_CLOEXEC);
}

/* The event reaches the command only through its environment, where no text can become code. */
static int build_environment(const struct event *event, struct string_list *variables)
{
    static const char *const replaced[] = {"LARDER_EVENT=", "LARDER_MESSAGE=", "LARDER_LEVEL=",
                                           "LARDER_RUN_DIR=", (READY_FD_VARIABLE "=")};
    const char *const values[] = {event->name, event->line, levels[event->level].name,
                                  queue.run_dir};
    int err = 0;

    for (size_t i = 0; i < COUNT_OF(values) && !err; i++)
        err = string_list_addf(variables, "%s%s", replaced[i], values[i]);
    for (char **variable = environ; *variable && !err; variable++) {
        bool keep = true;
        for (size_t i = 0; i < COUNT_OF(replaced); i++)
            keep &= strncmp(*variable, replaced[i], strlen(replaced[i])) != 0;
        if (keep)
            err = string_list_add(variables, *variable);
    }
    return err;
}

static int spawn_shell(char *const *variables, pid_t *pid)
{
    char *const arguments[] = {"sh", "-c", (char *)queue.command, NULL};
    posix_spawn_file_actions_t actions;
    posix_spawnattr_t attributes;
    sigset_t signals;

    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_addopen(&actions, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
    posix_spawn_file_actions_adddup2(&actions, STDERR_FILENO, STDOUT_FILENO);
    posix_spawn_file_actions_addclosefrom_np(&actions, STDERR_FILENO + 1);
    posix_spawnattr_init(&attributes);
    sigfillset(&signals);
    posix_spawnattr_setsigdefault(&attributes, &signals);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGDEF | POSIX_SPAWN_SETPGROUP);

    int err = -posix_spawn(pid, "/bin/sh", &actions, &attributes, arguments, variables);
    posix_spawnattr_destroy(&attributes);
    posix_spawn_file_actions_destroy(&actions);
    return err;
}

static bool past_stop(void)
{
    uint64_t stop_at_ns = queue.stop_at_ns;
    return stop_at_ns && runtime_now_ns(runtime_system()) >= stop_at_ns;
}

/* A command that outlasts the server is left to finish. */
static void await_command(pid_t pid, const struct event *event)
{
    struct runtime *runtime = runtime_system();
    uint64_t deadline_ns = runtime_now_ns(runtime) + COMMAND_LIMIT_S * NS_PER_S;
    int status = 0;

    while (waitpid(pid, &status, WNOHANG) == 0 && !past_stop()) {
        if (runtime_now_ns(runtime) >= deadline_ns)
            kill(-pid, SIGKILL);
        runtime_sleep(runtime, POLL_MS * NS_PER_MS);
    }
    if (WIFSIGNALED(status))
        log_line(LOG_LEVEL_WARNING, "the on-event command for %s was killed; it may take %d s",
                 event->name, COMMAND_LIMIT_S);
    else if (status)
        log_line(LOG_LEVEL_WARNING, "the on-event command for %s failed with status %d",
                 event->name, WEXITSTATUS(status));
}

static void run_command(const struct event *event)
{
    struct string_list variables = {0};
    pid_t pid;
    int err = build_environment(event, &variables);
    if (!err)
        err = spawn_shell(variables.items, &pid);
    string_list_free(&variables);
    if (err)
        log_line(LOG_LEVEL_WARNING, "cannot run the on-event command: %s", strerror(-err));
    else
        await_command(pid, event);
}

static bool dequeue(struct event *event, uint64_t *dropped)
{
    LOCK_SCOPE(&queue.lock);
    while (queue.added == queue.taken && !queue.stop_at_ns)
        pthread_cond_wait(&queue.changed, &queue.lock);
    if (queue.added == queue.taken || past_stop())
        return false;
    *event = queue.events[queue.taken++ % QUEUE_LENGTH];
    *dropped = queue.dropped;
    queue.dropped = 0;
    return true;
}

static void *run_commands(void *unused)
{
    struct event event;
    uint64_t dropped;

    while (dequeue(&event, &dropped)) {
        if (dropped)
            log_line(LOG_LEVEL_WARNING, "the on-event command is too slow, and missed %llu events",
                     (unsigned long long)dropped);
        run_command(&event);
    }
    return unused;
}

int events_start(const char *command, const char *run_dir)
{
    if (!command)
        return 0;
    queue.command = command;
    queue.run_dir = run_dir;
    int err = -pthread_create(&queue.thread, NULL, run_commands, NULL);
    queue.running = !err;
    return err;
}

void events_stop(void)
{
    if (!queue.running)
        return;
    pthread_mutex_lock(&queue.lock);
    queue.stop_at_ns = runtime_now_ns(runtime_system()) + STOP_LIMIT_MS * NS_PER_MS;
    pthread_cond_signal(&queue.changed);
    pthread_mutex_unlock(&queue.lock);
    pthread_join(queue.thread, NULL);
    queue.running = false;
}
