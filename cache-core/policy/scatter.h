/* Hashing for the policy's tables. It is not keyed: a collision costs a hit at worst. */
#pragma once

#include <stdint.h>

/* The finalizer of SplitMix64. */
static inline uint64_t scatter(uint64_t value)
{
    value = (value ^ value >> 30) * UINT64_C(0xbf58476d1ce4e5b9);
    value = (value ^ value >> 27) * UINT64_C(0x94d049bb133111eb);
    return value ^ value >> 31;
}

/* A place below `count`, from the high half of a hash. */
static inline uint32_t scatter_place(uint64_t hash, uint32_t count)
{
    return (uint32_t)((hash >> 32) * count >> 32);
}
