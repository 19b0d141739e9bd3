/* Places in the policy's tables, from hash_u64(). It is not keyed: a collision costs a hit at
 * worst. */
#pragma once

#include <stdint.h>

#include "common/checksum.h"

/* A place below `count`, from the high half of a hash. */
static inline uint32_t scatter_place(uint64_t hash, uint32_t count)
{
    return (uint32_t)((hash >> 32) * count >> 32);
}
