#include "redundancy/raid/range-lock.h"

#include <stdbool.h>

void range_lock_init(struct range_lock *lock, struct runtime *runtime)
{
    *lock = (struct range_lock){runtime, PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER, NULL};
}

static bool must_wait(const struct range_lock *lock, const struct range_hold *hold)
{
    for (const struct range_hold *older = lock->queue; older && older != hold;
         older = older->next) {
        if (older->first < hold->end && hold->first < older->end)
            return true;
    }
    return false;
}

void range_lock_take(struct range_lock *lock, struct range_hold *holds, size_t count)
{
    LOCK_SCOPE(&lock->mutex);
    struct range_hold **link = &lock->queue;
    while (*link)
        link = &(*link)->next;
    for (size_t i = 0; i < count; i++) {
        holds[i].next = NULL;
        *link = &holds[i];
        link = &holds[i].next;
    }
    for (size_t i = 0; i < count; i++) {
        while (must_wait(lock, &holds[i]))
            runtime_wait(lock->runtime, &lock->released, &lock->mutex, WAIT_FOREVER);
    }
}

static bool blocks_another(const struct range_hold *hold)
{
    for (const struct range_hold *newer = hold->next; newer; newer = newer->next) {
        if (newer->first < hold->end && hold->first < newer->end)
            return true;
    }
    return false;
}

void range_lock_release(struct range_lock *lock, struct range_hold *holds, size_t count)
{
    LOCK_SCOPE(&lock->mutex);
    struct range_hold **link = &lock->queue;
    bool awaited = false;

    /* Holds that were taken together are neighbours in the queue. */
    while (*link && *link != holds)
        link = &(*link)->next;
    for (size_t i = 0; i < count; i++) {
        awaited |= blocks_another(&holds[i]);
        *link = holds[i].next;
    }
    if (awaited)
        runtime_wake(lock->runtime, &lock->released);
}
