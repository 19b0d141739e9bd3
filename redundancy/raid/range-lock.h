/* Exclusive holds on ranges of numbers, which may be kept across I/O.
 *
 * Overlapping holds are granted in the order of asking. Calls are thread-safe.
 */
#pragma once

#include "common/runtime.h"

struct range_hold {
    uint64_t first;
    uint64_t end;
    struct range_hold *next;
};

struct range_lock {
    struct runtime *runtime;
    pthread_mutex_t mutex;
    pthread_cond_t released;
    struct range_hold *queue; /* granted and waiting, oldest first */
};

void range_lock_init(struct range_lock *lock, struct runtime *runtime);

/* Takes several disjoint ranges in one step, so that callers cannot deadlock over them. */
void range_lock_take(struct range_lock *lock, struct range_hold *holds, size_t count);
void range_lock_release(struct range_lock *lock, struct range_hold *holds, size_t count);

struct range_scope {
    struct range_lock *lock;
    struct range_hold hold;
};

static inline void release_at_scope_end(struct range_scope *scope)
{
    range_lock_release(scope->lock, &scope->hold, 1);
}

/* Holds a range until the enclosing block ends. */
#define RANGE_SCOPE(name, range_lock, first, end)                                                  \
    struct range_scope name                                                                        \
        __attribute__((cleanup(release_at_scope_end))) = {(range_lock), {(first), (end), NULL}};   \
    range_lock_take((name).lock, &(name).hold, 1)

/* Uses the lock as a mutex that may be held across I/O. */
#define TURN_SCOPE(name, range_lock) RANGE_SCOPE(name, range_lock, 0, UINT64_MAX)
