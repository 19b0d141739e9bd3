/* Threads that run blocking requests for device_run().
 *
 * A thread starts whenever a request would otherwise wait for one, so that a hung device holds up
 * nothing else, and ends after some seconds without work. The child of a fork starts with none.
 */
#pragma once

#include <pthread.h>
#include <sys/queue.h>

#include "common/device.h"

struct pool_batch {
    struct device_request *const *requests;
    size_t count;

    TAILQ_ENTRY(pool_batch) link;
    size_t started;
    size_t finished;
    pthread_cond_t all_finished;
};

/* Finds threads for the requests, but for one if the caller will go straight to pool_finish(). */
void pool_start(struct pool_batch *batch, bool caller_helps);
/* Runs the requests that no thread has begun, and waits for the others. */
void pool_finish(struct pool_batch *batch);

/* Runs one request on the calling thread. */
void request_run(struct device_request *request);
