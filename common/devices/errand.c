#include "common/devices/errand.h"

#include <errno.h>
#include <fcntl.h>
#include <stdbool.h>
#include <stdlib.h>
#include <sys/queue.h>
#include <unistd.h>

#include "common/devices/stopwatch.h"
#include "common/runtime.h"
#include "common/units.h"

/* The caller frees it, unless it is overdue: then its thread does. */
struct runner {
    LIST_ENTRY(runner) link;
    struct errand errand;
    pthread_t thread;
    pthread_cond_t returned;
    bool has_returned;
    bool is_overdue;
    int result;
};

static pthread_mutex_t runners_lock = PTHREAD_MUTEX_INITIALIZER;
static LIST_HEAD(, runner) overdue;

static void runner_free(struct runner *runner)
{
    if (runner->errand.fd >= 0)
        close(runner->errand.fd);
    pthread_cond_destroy(&runner->returned);
    free(runner);
}

/* Returns false if no one waits for the result any more. */
static bool report(struct runner *runner, int result)
{
    LOCK_SCOPE(&runners_lock);
    runner->result = result;
    runner->has_returned = true;
    pthread_cond_signal(&runner->returned);
    if (!runner->is_overdue)
        return true;
    LIST_REMOVE(runner, link);
    if (runner->errand.abandoned)
        (*runner->errand.abandoned)--;
    return false;
}

static void *run(void *argument)
{
    struct runner *runner = argument;
    const struct errand *errand = &runner->errand;

    if (!report(runner, errand->call(errand->fd, errand->size_bytes, errand->offset)))
        runner_free(runner);
    return NULL;
}

static struct runner *runner_start(const struct errand *errand)
{
    struct runner *runner = malloc(sizeof(*runner));
    if (!runner)
        return NULL;
    *runner = (struct runner){.errand = *errand, .returned = PTHREAD_COND_INITIALIZER};
    runner->errand.fd = fcntl(errand->fd, F_DUPFD_CLOEXEC, 0);
    if (runner->errand.fd >= 0 && !pthread_create(&runner->thread, NULL, run, runner))
        return runner;
    runner_free(runner);
    return NULL;
}

static bool returns_in_time(struct runner *runner)
{
    struct stopwatch watch = stopwatch_start();

    LOCK_SCOPE(&runners_lock);
    while (!runner->has_returned) {
        uint64_t left_ns = minus_u64(runner->errand.timeout_ms * NS_PER_MS, watch.waited_ns);
        if (!left_ns) {
            runner->is_overdue = true;
            (*runner->errand.abandoned)++;
            LIST_INSERT_HEAD(&overdue, runner, link);
            pthread_detach(runner->thread);
            return false;
        }
        runtime_wait(runtime_system(), &runner->returned, &runners_lock,
                     min_u64(left_ns, STOPWATCH_SLICE_NS));
        stopwatch_count(&watch);
    }
    return true;
}

int errand_run(const struct errand *errand)
{
    /* A shortage of threads or descriptors costs only the time-out. */
    struct runner *runner = errand->timeout_ms ? runner_start(errand) : NULL;
    if (!runner)
        return errand->call(errand->fd, errand->size_bytes, errand->offset);
    if (!returns_in_time(runner))
        return -ETIMEDOUT;

    pthread_join(runner->thread, NULL);
    int result = runner->result;
    runner_free(runner);
    return result;
}

void errand_forget(const _Atomic uint32_t *abandoned)
{
    LOCK_SCOPE(&runners_lock);
    for (struct runner *runner = LIST_FIRST(&overdue); runner; runner = LIST_NEXT(runner, link))
        if (runner->errand.abandoned == abandoned)
            runner->errand.abandoned = NULL;
}
