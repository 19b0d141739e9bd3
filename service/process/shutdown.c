#include "service/process/shutdown.h"

#include <errno.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <unistd.h>

#include "common/log.h"
#include "common/runtime.h"
#include "common/units.h"

enum {
    STOP_LIMIT_MS = 3000,
    LEAVE_LIMIT_MS = 1000,
    POLL_MS = 2,
};

static const int quit_signals[] = {SIGTERM, SIGINT, SIGQUIT, SIGHUP};

static struct {
    const struct shutdown_steps *steps;
    struct sigaction nbdkit_actions[COUNT_OF(quit_signals)];
    sem_t asked;
    pthread_t watcher;
    _Atomic bool stopped;
    _Atomic bool durable;
    _Atomic bool nbdkit_exiting;
} state;

static void on_quit_signal(int signal_number)
{
    (void)signal_number;
    int saved_errno = errno;
    sem_post(&state.asked);
    errno = saved_errno;
}

static void restore_handlers(void)
{
    for (size_t i = 0; i < COUNT_OF(quit_signals); i++)
        sigaction(quit_signals[i], &state.nbdkit_actions[i], NULL);
}

static bool wait_for(const _Atomic bool *flag, uint64_t limit_ms)
{
    struct runtime *runtime = runtime_system();
    uint64_t deadline_ns = runtime_now_ns(runtime) + limit_ms * NS_PER_MS;

    while (!*flag && runtime_now_ns(runtime) < deadline_ns)
        runtime_sleep(runtime, POLL_MS * NS_PER_MS);
    return *flag;
}

static void *run_stop(void *unused)
{
    if (state.steps->stop())
        state.durable = true;
    state.stopped = true;
    return unused;
}

static bool stop_in_time(void)
{
    pthread_t stopper;
    if (pthread_create(&stopper, NULL, run_stop, NULL))
        return false;
    if (wait_for(&state.stopped, STOP_LIMIT_MS))
        return pthread_join(stopper, NULL) == 0;
    log_line(LOG_LEVEL_WARNING, "a device does not answer; stopping without waiting for it");
    return false;
}

/* Lets nbdkit end in its own way where it can, so that other filters write their reports. */
static bool hand_over_to_nbdkit(void)
{
    if (!state.steps->hang_up())
        return false;
    restore_handlers();
    if (!state.nbdkit_exiting)
        (void)raise(SIGTERM);
    return wait_for(&state.nbdkit_exiting, LEAVE_LIMIT_MS);
}

static void *watch(void *unused)
{
    while (sem_wait(&state.asked))
        continue;

    state.durable = state.steps->secure();
    if (!stop_in_time() || !state.durable || !hand_over_to_nbdkit())
        _exit(state.durable ? EXIT_SUCCESS : EXIT_FAILURE);
    return unused;
}

int shutdown_watch(const struct shutdown_steps *steps)
{
    const struct sigaction action = {.sa_handler = on_quit_signal, .sa_flags = SA_RESTART};

    state.steps = steps;
    sem_init(&state.asked, 0, 0);
    for (size_t i = 0; i < COUNT_OF(quit_signals); i++)
        sigaction(quit_signals[i], &action, &state.nbdkit_actions[i]);
    int err = -pthread_create(&state.watcher, NULL, watch, NULL);
    if (err) {
        restore_handlers();
        state.steps = NULL;
    }
    return err;
}

void shutdown_finish(void)
{
    if (!state.steps || atomic_exchange(&state.nbdkit_exiting, true))
        return;
    sem_post(&state.asked);
    pthread_join(state.watcher, NULL);
}
