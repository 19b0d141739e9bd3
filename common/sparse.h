/* Large zeroed arrays that take memory only where they are written. */
#pragma once

#include <stddef.h>
#include <sys/mman.h>

static inline void *sparse_alloc(size_t size_bytes)
{
    void *memory = mmap(NULL, size_bytes, PROT_READ | PROT_WRITE,
                        MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    return memory == MAP_FAILED ? NULL : memory;
}

static inline void sparse_free(void *memory, size_t size_bytes)
{
    if (memory)
        munmap(memory, size_bytes);
}
