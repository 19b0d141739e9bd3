/* The clock, randomness and waiting, passed in so that a test can replace them.
 *
 * The simulator runs the library's threads as fibers and switches between them only in device
 * I/O, runtime_wait() and runtime_sleep(). Library code therefore never holds a mutex across those
 * three (other than the one given to runtime_wait), and never blocks in any other way.
 */
#pragma once

#include <pthread.h>
#include <stddef.h>
#include <stdint.h>

#define WAIT_FOREVER UINT64_MAX

struct runtime {
    uint64_t (*now_ns)(struct runtime *runtime); /* monotonic */
    uint64_t (*wall_s)(struct runtime *runtime); /* since 1970 */
    void (*random)(struct runtime *runtime, void *buffer, size_t size_bytes);
    void (*sleep)(struct runtime *runtime, uint64_t duration_ns);
    /* As pthread_cond_timedwait: it may return early, so callers loop on their condition. */
    void (*wait)(struct runtime *runtime, pthread_cond_t *condition, pthread_mutex_t *mutex,
                 uint64_t timeout_ns);
    void (*wake)(struct runtime *runtime, pthread_cond_t *condition); /* wakes every waiter */
};

/* The real clock, the kernel's randomness and real threads. */
struct runtime *runtime_system(void);

static inline uint64_t runtime_now_ns(struct runtime *runtime)
{
    return runtime->now_ns(runtime);
}

static inline uint64_t runtime_wall_s(struct runtime *runtime)
{
    return runtime->wall_s(runtime);
}

static inline void runtime_random(struct runtime *runtime, void *buffer, size_t size_bytes)
{
    runtime->random(runtime, buffer, size_bytes);
}

static inline void runtime_sleep(struct runtime *runtime, uint64_t duration_ns)
{
    runtime->sleep(runtime, duration_ns);
}

static inline void runtime_wait(struct runtime *runtime, pthread_cond_t *condition,
                                pthread_mutex_t *mutex, uint64_t timeout_ns)
{
    runtime->wait(runtime, condition, mutex, timeout_ns);
}

static inline void runtime_wake(struct runtime *runtime, pthread_cond_t *condition)
{
    runtime->wake(runtime, condition);
}

static inline void unlock_at_scope_end(pthread_mutex_t *const *mutex)
{
    pthread_mutex_unlock(*mutex);
}

/* Holds a mutex until the enclosing block ends. */
#define LOCK_SCOPE(mutex)                                                                          \
    pthread_mutex_t *const scope_lock __attribute__((cleanup(unlock_at_scope_end))) = (mutex);     \
    pthread_mutex_lock(scope_lock)
