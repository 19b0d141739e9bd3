/* Gives a time-out to a system call that io_uring cannot make, by making it on a thread of its own.
 *
 * The call cannot be taken back. One that timed out keeps its descriptor, and so the device's lock,
 * until the kernel has finished with it.
 */
#pragma once

#include <stdint.h>

struct errand {
    int (*call)(int fd, uint64_t size_bytes, uint64_t offset); /* gives 0 or a negative errno */
    int fd;
    uint64_t size_bytes;
    uint64_t offset;
    uint32_t timeout_ms;         /* 0: never */
    _Atomic uint32_t *abandoned; /* counts the calls that timed out and have not returned */
};

/* Returns the call's result, or -ETIMEDOUT. */
int errand_run(const struct errand *errand);
/* Must be called before a count that is not zero is freed. */
void errand_forget(const _Atomic uint32_t *abandoned);
