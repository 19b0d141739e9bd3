#include "common/devices/pool.h"

#include <signal.h>

#include "common/runtime.h"
#include "common/units.h"

enum {
    MAX_THREADS = 512
};
#define IDLE_LIFE_NS (10 * NS_PER_S)

struct worker {
    LIST_ENTRY(worker) link;
    pthread_cond_t called;
    bool idle;
};

static pthread_mutex_t pool_lock = PTHREAD_MUTEX_INITIALIZER;
static TAILQ_HEAD(, pool_batch) waiting = TAILQ_HEAD_INITIALIZER(waiting);
/* The latest first, so that threads beyond the need stay idle and end. */
static LIST_HEAD(, worker) idle_workers;
static uint32_t threads;

void request_run(struct device_request *request)
{
    struct device *device = request->device;
    if (request->op == DEVICE_OP_READ)
        request->result =
            device_read(device, request->buffer, request->size_bytes, request->offset);
    else if (request->op == DEVICE_OP_WRITE)
        request->result =
            device_write(device, request->buffer, request->size_bytes, request->offset);
    else
        request->result = device_flush(device);
}

/* Drops the lock while the request runs. */
static void run_next(struct pool_batch *batch)
{
    struct device_request *request = batch->requests[batch->started++];
    if (batch->started == batch->count)
        TAILQ_REMOVE(&waiting, batch, link);

    pthread_mutex_unlock(&pool_lock);
    request_run(request);
    pthread_mutex_lock(&pool_lock);

    if (++batch->finished == batch->count)
        pthread_cond_signal(&batch->all_finished);
}

/* Returns false if the worker was not called within its idle life. */
static bool rest(struct worker *worker)
{
    struct runtime *runtime = runtime_system();
    uint64_t deadline_ns = runtime_now_ns(runtime) + IDLE_LIFE_NS;

    worker->idle = true;
    LIST_INSERT_HEAD(&idle_workers, worker, link);
    while (worker->idle) {
        uint64_t left_ns = minus_u64(deadline_ns, runtime_now_ns(runtime));
        if (!left_ns) {
            LIST_REMOVE(worker, link);
            return false;
        }
        runtime_wait(runtime, &worker->called, &pool_lock, left_ns);
    }
    return true;
}

static void *work(void *unused)
{
    struct worker worker = {.called = PTHREAD_COND_INITIALIZER};

    pthread_setname_np(pthread_self(), "larder-io");
    LOCK_SCOPE(&pool_lock);
    do {
        while (!TAILQ_EMPTY(&waiting))
            run_next(TAILQ_FIRST(&waiting));
    } while (rest(&worker));
    threads--;
    pthread_cond_destroy(&worker.called);
    return unused;
}

/* A failure costs only parallelism, since callers run what no thread has begun. */
static void start_thread(void)
{
    pthread_attr_t attributes;
    pthread_t thread;
    sigset_t signals;

    sigfillset(&signals);
    pthread_attr_init(&attributes);
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    pthread_attr_setsigmask_np(&attributes, &signals);
    if (!pthread_create(&thread, &attributes, work, NULL))
        threads++;
    pthread_attr_destroy(&attributes);
}

static void call_worker(void)
{
    struct worker *worker = LIST_FIRST(&idle_workers);
    if (worker) {
        LIST_REMOVE(worker, link);
        worker->idle = false;
        pthread_cond_signal(&worker->called);
    } else if (threads < MAX_THREADS) {
        start_thread();
    }
}

static void forget_threads_in_child(void)
{
    pthread_mutex_init(&pool_lock, NULL);
    TAILQ_INIT(&waiting);
    LIST_INIT(&idle_workers);
    threads = 0;
}

static void watch_forks(void)
{
    pthread_atfork(NULL, NULL, forget_threads_in_child);
}

void pool_start(struct pool_batch *batch, bool caller_helps)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, watch_forks);

    batch->started = 0;
    batch->finished = 0;
    pthread_cond_init(&batch->all_finished, NULL);

    LOCK_SCOPE(&pool_lock);
    TAILQ_INSERT_TAIL(&waiting, batch, link);
    for (size_t i = caller_helps; i < batch->count; i++)
        call_worker();
}

void pool_finish(struct pool_batch *batch)
{
    LOCK_SCOPE(&pool_lock);
    while (batch->started < batch->count)
        run_next(batch);
    while (batch->finished < batch->count)
        pthread_cond_wait(&batch->all_finished, &pool_lock);
    pthread_cond_destroy(&batch->all_finished);
}
