/* A stopwatch tells how long a device has been waited for, leaving out pauses of this process.
 *
 * While the process is stopped or frozen, so are the threads that make its requests, and no device
 * is to blame. Its user waits in short slices, and one that ends far too late was such a pause.
 */
#pragma once

#include "common/runtime.h"
#include "common/units.h"

#define STOPWATCH_SLICE_NS (100 * NS_PER_MS)

struct stopwatch {
    uint64_t looked_ns;
    uint64_t waited_ns;
};

static inline struct stopwatch stopwatch_start(void)
{
    return (struct stopwatch){.looked_ns = runtime_now_ns(runtime_system())};
}

/* Follows each wait, which was meant to take STOPWATCH_SLICE_NS at most. */
static inline void stopwatch_count(struct stopwatch *watch)
{
    uint64_t now_ns = runtime_now_ns(runtime_system());
    watch->waited_ns += min_u64(now_ns - watch->looked_ns, 2 * STOPWATCH_SLICE_NS);
    watch->looked_ns = now_ns;
}
