/* An order for qsort(). */
#pragma once

#include <stdint.h>

/* For uint64_t, and for structures whose first member is one. */
static inline int compare_leading_u64(const void *a, const void *b)
{
    uint64_t left = *(const uint64_t *)a;
    uint64_t right = *(const uint64_t *)b;
    return (left > right) - (left < right);
}
