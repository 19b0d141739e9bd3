/* Runs reads, writes and flushes of file descriptors at once through io_uring, with time-outs.
 *
 * The kernel cannot take back a request that a drive holds. A job with a time-out therefore works
 * on a private copy of its buffer, which stays with the ring until the kernel is done with it.
 * Rings are made on demand, shared by all threads, and dropped in the child of a fork.
 */
#pragma once

#include "common/device.h"
#include "common/scratch.h"

enum {
    RING_JOBS = 64,
    RING_JOB_BYTES = 2 << 20,
};

struct ring_job {
    int fd;
    enum device_op op;
    void *buffer;
    uint64_t size_bytes; /* up to RING_JOB_BYTES */
    uint64_t offset;
    bool bounce;                 /* the buffer is not aligned as the descriptor needs */
    uint32_t timeout_ms;         /* 0: never */
    _Atomic uint32_t *abandoned; /* counts the jobs that timed out and that the kernel still has */
    /* May be NULL. Called by the running thread as soon as the result is known; must not wait. */
    void (*done)(struct ring_job *job);
    int result;

    struct scratch copy;
    bool running;
};

struct ring;

/* Returns NULL if the kernel forbids io_uring, or if all rings are in use. */
struct ring *ring_take(void);
/* Runs up to RING_JOBS jobs, and gives the ring back. */
void ring_run(struct ring *ring, struct ring_job *const *jobs, size_t count);
/* Runs a job with plain system calls, which cannot time out. */
void ring_run_without(struct ring_job *job);

/* Lowers the `abandoned` counts by the jobs that the kernel has finished since. */
void ring_collect(void);
/* Must be called before a count that is not zero is freed. */
void ring_forget(const _Atomic uint32_t *abandoned);

/* The system calls themselves, repeated until all is done. The end of the file gives -EIO. */
int descriptor_transfer(int fd, enum device_op op, void *buffer, uint64_t size_bytes,
                        uint64_t offset);
