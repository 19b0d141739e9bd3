#include "common/runtime.h"

#include <errno.h>
#include <sodium.h>
#include <time.h>

#include "common/units.h"

static uint64_t system_now_ns(struct runtime *runtime)
{
    struct timespec now;
    (void)runtime;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * NS_PER_S + (uint64_t)now.tv_nsec;
}

static uint64_t system_wall_s(struct runtime *runtime)
{
    (void)runtime;
    return (uint64_t)time(NULL);
}

static void system_random(struct runtime *runtime, void *buffer, size_t size_bytes)
{
    (void)runtime;
    randombytes_buf(buffer, size_bytes);
}

static struct timespec deadline_after(struct runtime *runtime, uint64_t duration_ns)
{
    uint64_t at_ns = system_now_ns(runtime) + duration_ns;
    return (struct timespec){(time_t)(at_ns / NS_PER_S), (long)(at_ns % NS_PER_S)};
}

static void system_sleep(struct runtime *runtime, uint64_t duration_ns)
{
    struct timespec deadline = deadline_after(runtime, duration_ns);
    while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &deadline, NULL) == EINTR)
        continue;
}

static void system_wait(struct runtime *runtime, pthread_cond_t *condition, pthread_mutex_t *mutex,
                        uint64_t timeout_ns)
{
    if (timeout_ns == WAIT_FOREVER) {
        pthread_cond_wait(condition, mutex);
        return;
    }
    struct timespec deadline = deadline_after(runtime, timeout_ns);
    pthread_cond_clockwait(condition, mutex, CLOCK_MONOTONIC, &deadline);
}

static void system_wake(struct runtime *runtime, pthread_cond_t *condition)
{
    (void)runtime;
    pthread_cond_broadcast(condition);
}

struct runtime *runtime_system(void)
{
    static struct runtime system = {system_now_ns, system_wall_s, system_random,
                                    system_sleep,  system_wait,   system_wake};
    return &system;
}
