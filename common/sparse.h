/* Large zeroed arrays that take memory only where they are written. */
#pragma once

#include <stddef.h>
#include <sys/mman.h>

#include "common/units.h"

#define HUGE_PAGE_BYTES (2 * MIB)

static inline void *sparse_alloc(size_t size_bytes)
{
    void *memory = mmap(NULL, size_bytes, PROT_READ | PROT_WRITE,
                        MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    return memory == MAP_FAILED ? NULL : memory;
}

/* Advice for memory that will all be used: it saves page faults, and misses in the TLB. */
static inline void prefer_huge_pages(void *memory, size_t size_bytes)
{
    size_t lead_bytes = -(uintptr_t)memory % HUGE_PAGE_BYTES;
    size_t huge_bytes = round_down(minus_u64(size_bytes, lead_bytes), HUGE_PAGE_BYTES);
    if (memory && huge_bytes)
        (void)madvise((char *)memory + lead_bytes, huge_bytes, MADV_HUGEPAGE);
}

static inline void sparse_free(void *memory, size_t size_bytes)
{
    if (memory)
        munmap(memory, size_bytes);
}
