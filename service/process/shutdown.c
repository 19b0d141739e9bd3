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
    ALL_STEPS_LIMIT_MS = 4000,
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
    _Atomic bool started;
    _Atomic bool secured;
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

static uint64_t in_ms(uint64_t delay_ms)
{
    return runtime_now_ns(runtime_system()) + delay_ms * NS_PER_MS;
}

static bool wait_for(const _Atomic bool *flag, uint64_t deadline_ns)
{
    struct runtime *runtime = runtime_system();

    while (!*flag && runtime_now_ns(runtime) < deadline_ns)
        runtime_sleep(runtime, POLL_MS * NS_PER_MS);
    return *flag;
}

static void *run_steps(void *unused)
{
    state.durable = state.steps->secure();
    state.secured = true;
    if (state.steps->stop())
        state.durable = true;
    state.stopped = true;
    return unused;
}

/* Any call to a device may hang for good, so the thread that keeps the time makes none. */
static bool stop_in_time(void)
{
    uint64_t deadline_ns = in_ms(ALL_STEPS_LIMIT_MS);
    pthread_t stopper;

    if (!wait_for(&state.started, deadline_ns)) {
        log_line(LOG_LEVEL_ERROR, "told to stop while still starting; the next start begins anew");
        return false;
    }
    if (pthread_create(&stopper, NULL, run_steps, NULL)) {
        /* Late is better than not durable. */
        run_steps(NULL);
        return true;
    }
    if (!wait_for(&state.secured, deadline_ns)) {
        log_line(LOG_LEVEL_ERROR,
                 "an SSD does not answer, so the last writes are only in the run directory; serve "
                 "again before a reboot");
        return false;
    }
    if (wait_for(&state.stopped, min_u64(deadline_ns, in_ms(STOP_LIMIT_MS))))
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
    return wait_for(&state.nbdkit_exiting, in_ms(LEAVE_LIMIT_MS));
}

static void *watch(void *unused)
{
    while (sem_wait(&state.asked))
        continue;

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
    if (err)
        restore_handlers();
    return err;
}

void shutdown_started(void)
{
    state.started = true;
}

void shutdown_finish(void)
{
    if (!state.started || atomic_exchange(&state.nbdkit_exiting, true))
        return;
    sem_post(&state.asked);
    pthread_join(state.watcher, NULL);
}
