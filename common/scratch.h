/* Block-aligned working memory, recycled per thread so that requests allocate nothing. */
#pragma once

#include <stddef.h>
#include <stdint.h>

struct scratch {
    uint8_t *bytes; /* NULL when memory ran out; holds old data */
    size_t size_bytes;
};

struct scratch scratch_take(size_t size_bytes);
void scratch_give_back(struct scratch *scratch);

/* The same for much memory that each thread needs in turn: from one store, under a lock, which
 * keeps this much at most. */
#define SCRATCH_SHARED_BYTES (UINT64_C(32) << 20)
struct scratch scratch_take_shared(size_t size_bytes);
void scratch_give_back_shared(struct scratch *scratch);

/* Declares `name`, which is given back when the enclosing block ends. */
#define SCRATCH_SCOPE(name, size_bytes)                                                            \
    struct scratch name __attribute__((cleanup(scratch_give_back))) = scratch_take(size_bytes)
