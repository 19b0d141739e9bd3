#include "common/devices/ring.h"

#include <errno.h>
#include <liburing.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "common/devices/stopwatch.h"
#include "common/runtime.h"
#include "common/units.h"

enum {
    MAX_RINGS = 256
};

struct abandoned_job {
    struct scratch copy;
    _Atomic uint32_t *count;
};

/* A ring belongs to the thread that set `taken`, or, while it has `stuck_jobs`, to stuck_lock. */
struct ring {
    _Alignas(64) atomic_bool taken;
    bool open;
    struct io_uring uring;
    uint32_t stuck_jobs;
    struct abandoned_job *abandoned; /* RING_JOBS of them */
};

static struct ring rings[MAX_RINGS];
static pthread_mutex_t stuck_lock = PTHREAD_MUTEX_INITIALIZER;
static atomic_bool forbidden;

int descriptor_transfer(int fd, enum device_op op, void *buffer, uint64_t size_bytes,
                        uint64_t offset)
{
    if (op == DEVICE_OP_FLUSH)
        return TEMP_FAILURE_RETRY(fdatasync(fd)) ? -errno : 0;

    for (uint8_t *at = buffer; size_bytes;) {
        ssize_t moved = op == DEVICE_OP_READ ? pread(fd, at, size_bytes, (off_t)offset)
                                             : pwrite(fd, at, size_bytes, (off_t)offset);
        if (moved < 0 && errno == EINTR)
            continue;
        if (moved <= 0)
            return moved ? -errno : -EIO;
        at += moved;
        offset += (uint64_t)moved;
        size_bytes -= (uint64_t)moved;
    }
    return 0;
}

static void forget_rings_in_child(void)
{
    for (struct ring *ring = rings; ring < rings + MAX_RINGS; ring++) {
        if (ring->open)
            io_uring_queue_exit(&ring->uring);
        ring->open = false;
        ring->stuck_jobs = 0;
        ring->taken = false;
    }
    pthread_mutex_init(&stuck_lock, NULL);
}

static void watch_forks(void)
{
    pthread_atfork(NULL, NULL, forget_rings_in_child);
}

/* A sandbox may allow a ring to be made, but not to be used. */
static bool is_usable(struct io_uring *uring)
{
    if (!(uring->features & IORING_FEAT_EXT_ARG))
        return false;
    io_uring_prep_nop(io_uring_get_sqe(uring));
    if (io_uring_submit_and_wait(uring, 1) != 1)
        return false;
    io_uring_cq_advance(uring, 1);
    return true;
}

static bool open_ring(struct ring *ring)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, watch_forks);

    if (!ring->abandoned)
        ring->abandoned = calloc(RING_JOBS, sizeof(*ring->abandoned));
    if (!ring->abandoned)
        return false;

    int err = io_uring_queue_init(RING_JOBS, &ring->uring, 0);
    if (!err && !is_usable(&ring->uring)) {
        io_uring_queue_exit(&ring->uring);
        err = -ENOSYS;
    }
    if (err && err != -EMFILE && err != -ENFILE && err != -ENOMEM)
        forbidden = true;
    ring->open = !err;
    return ring->open;
}

static bool try_take(struct ring *ring)
{
    return !atomic_load_explicit(&ring->taken, memory_order_relaxed) &&
           !atomic_exchange(&ring->taken, true);
}

struct ring *ring_take(void)
{
    static _Thread_local struct ring *last;

    if (forbidden)
        return NULL;
    if (!last || !try_take(last)) {
        struct ring *ring = rings;
        while (!try_take(ring)) {
            if (++ring == rings + MAX_RINGS)
                return NULL;
        }
        last = ring;
    }
    if (last->open || open_ring(last))
        return last;
    last->taken = false;
    last = NULL;
    return NULL;
}

static uint8_t *bytes_of(const struct ring_job *job)
{
    return job->copy.bytes ? job->copy.bytes : job->buffer;
}

static void finish(struct ring_job *job, int result)
{
    if (job->copy.bytes) {
        if (!result && job->op == DEVICE_OP_READ)
            memcpy(job->buffer, job->copy.bytes, job->size_bytes);
        if (job->op == DEVICE_OP_WRITE)
            scratch_give_back_shared(&job->copy);
        else
            scratch_give_back(&job->copy);
    }
    job->running = false;
    job->result = result;
    if (job->done)
        job->done(job);
}

/* A shortage of memory is not the device's fault, so it costs only speed and the time-out. */
__attribute__((noinline)) static int transfer_through_stack(const struct ring_job *job)
{
    _Alignas(BLOCK_BYTES) uint8_t bounce[8 * BLOCK_BYTES];

    for (uint64_t done_bytes = 0; done_bytes < job->size_bytes; done_bytes += sizeof(bounce)) {
        uint8_t *own = (uint8_t *)job->buffer + done_bytes;
        uint64_t size_bytes = min_u64(job->size_bytes - done_bytes, sizeof(bounce));

        if (job->op == DEVICE_OP_WRITE)
            memcpy(bounce, own, size_bytes);
        int err =
            descriptor_transfer(job->fd, job->op, bounce, size_bytes, job->offset + done_bytes);
        if (err)
            return err;
        if (job->op == DEVICE_OP_READ)
            memcpy(own, bounce, size_bytes);
    }
    return 0;
}

/* Returns false if that finished the job. */
static bool start(struct ring_job *job, bool needs_copy)
{
    job->running = true;
    job->copy.bytes = NULL;
    if (job->op == DEVICE_OP_FLUSH || !needs_copy)
        return true;

    /* A round's writes take tens of MiB, and any thread may lead the next. */
    job->copy = job->op == DEVICE_OP_WRITE ? scratch_take_shared(job->size_bytes)
                                           : scratch_take(job->size_bytes);
    if (!job->copy.bytes)
        finish(job, transfer_through_stack(job));
    else if (job->op == DEVICE_OP_WRITE)
        memcpy(job->copy.bytes, job->buffer, job->size_bytes);
    return job->running;
}

static void finish_by_hand(struct ring_job *job, uint64_t done_bytes)
{
    uint8_t *rest = done_bytes ? bytes_of(job) + done_bytes : bytes_of(job);
    finish(job, descriptor_transfer(job->fd, job->op, rest, job->size_bytes - done_bytes,
                                    job->offset + done_bytes));
}

void ring_run_without(struct ring_job *job)
{
    if (start(job, job->bounce))
        finish_by_hand(job, 0);
}

static void queue(struct ring *ring, const struct ring_job *job, size_t index)
{
    struct io_uring_sqe *entry = io_uring_get_sqe(&ring->uring);
    if (job->op == DEVICE_OP_READ)
        io_uring_prep_read(entry, job->fd, bytes_of(job), (unsigned)job->size_bytes, job->offset);
    else if (job->op == DEVICE_OP_WRITE)
        io_uring_prep_write(entry, job->fd, bytes_of(job), (unsigned)job->size_bytes, job->offset);
    else
        io_uring_prep_fsync(entry, job->fd, IORING_FSYNC_DATASYNC);
    io_uring_sqe_set_data64(entry, index);
}

static bool next_completion(struct ring *ring, size_t *index, int *result)
{
    struct io_uring_cqe *entry;
    if (io_uring_peek_cqe(&ring->uring, &entry))
        return false;
    *index = io_uring_cqe_get_data64(entry);
    *result = entry->res;
    io_uring_cqe_seen(&ring->uring, entry);
    return true;
}

static void complete(struct ring_job *job, int result)
{
    /* The kernel could not start a worker. That says nothing about the device. */
    if (result == -EAGAIN || result == -EINTR || result == -ECANCELED)
        finish_by_hand(job, 0);
    else if (result < 0)
        finish(job, result);
    else if (job->op != DEVICE_OP_FLUSH && (uint64_t)result < job->size_bytes)
        finish_by_hand(job, (uint64_t)result);
    else
        finish(job, 0);
}

static void abandon(struct ring *ring, struct ring_job *job, size_t index)
{
    ring->abandoned[index] = (struct abandoned_job){job->copy, job->abandoned};
    job->copy.bytes = NULL;
    (*job->abandoned)++;
    finish(job, -ETIMEDOUT);
}

static void release_abandoned(struct abandoned_job *job)
{
    if (job->count)
        (*job->count)--;
    job->count = NULL;
    scratch_give_back(&job->copy);
}

/* Returns how long the kernel may be waited for, or 0 once no job is running. */
static uint64_t expire_jobs(struct ring *ring, struct ring_job *const *jobs, size_t count,
                            uint64_t waited_ns, uint32_t *in_kernel)
{
    uint64_t wait_ns = 0;
    for (size_t i = 0; i < count; i++) {
        if (!jobs[i]->running)
            continue;
        uint64_t left_ns = jobs[i]->timeout_ms
                               ? minus_u64(jobs[i]->timeout_ms * NS_PER_MS, waited_ns)
                               : 3600 * NS_PER_S;
        if (left_ns) {
            wait_ns = wait_ns ? min_u64(wait_ns, left_ns) : left_ns;
        } else {
            abandon(ring, jobs[i], i);
            (*in_kernel)++;
        }
    }
    return wait_ns;
}

static void submit_and_wait(struct ring *ring, uint64_t wait_ns)
{
    struct __kernel_timespec limit = {(int64_t)(wait_ns / NS_PER_S), (int64_t)(wait_ns % NS_PER_S)};
    struct io_uring_cqe *entry;

    io_uring_submit_and_wait_timeout(&ring->uring, &entry, 1, &limit, NULL);
    /* Short of memory, the kernel leaves entries, which must not outlive their descriptors. */
    while (io_uring_sq_ready(&ring->uring)) {
        if (io_uring_submit(&ring->uring) <= 0)
            runtime_sleep(runtime_system(), NS_PER_MS);
    }
}

void ring_run(struct ring *ring, struct ring_job *const *jobs, size_t count)
{
    uint32_t abandoned = 0;
    size_t index;
    int result;

    for (size_t i = 0; i < count; i++) {
        if (start(jobs[i], jobs[i]->bounce || jobs[i]->timeout_ms))
            queue(ring, jobs[i], i);
    }
    struct stopwatch watch = stopwatch_start();
    for (uint64_t wait_ns;
         (wait_ns = expire_jobs(ring, jobs, count, watch.waited_ns, &abandoned));) {
        submit_and_wait(ring, min_u64(wait_ns, STOPWATCH_SLICE_NS));
        stopwatch_count(&watch);
        while (next_completion(ring, &index, &result)) {
            if (jobs[index]->running) {
                complete(jobs[index], result);
            } else {
                release_abandoned(&ring->abandoned[index]);
                abandoned--;
            }
        }
    }
    if (!abandoned) {
        atomic_store_explicit(&ring->taken, false, memory_order_release);
        return;
    }
    LOCK_SCOPE(&stuck_lock);
    ring->stuck_jobs = abandoned;
}

void ring_collect(void)
{
    size_t index;
    int result;

    LOCK_SCOPE(&stuck_lock);
    for (struct ring *ring = rings; ring < rings + MAX_RINGS; ring++) {
        while (ring->stuck_jobs && next_completion(ring, &index, &result)) {
            release_abandoned(&ring->abandoned[index]);
            if (!--ring->stuck_jobs)
                ring->taken = false;
        }
    }
}

void ring_forget(const _Atomic uint32_t *abandoned)
{
    LOCK_SCOPE(&stuck_lock);
    for (struct ring *ring = rings; ring < rings + MAX_RINGS; ring++) {
        for (size_t i = 0; ring->stuck_jobs && i < RING_JOBS; i++) {
            if (ring->abandoned[i].count == abandoned)
                ring->abandoned[i].count = NULL;
        }
    }
}
