/* Checksums of data, and a hash for integers. */
#pragma once

#include <stddef.h>
#include <stdint.h>

/* CRC32C without inversions, continuing from `seed`. */
uint32_t checksum_bytes(uint32_t seed, const void *bytes, size_t size_bytes);

/* The checksum of one block of users' data: its CRC32C, combined with the sum of its words.
 *
 * Blocks that end in their own CRC32C, as ext4's extent blocks do, all have the same CRC32C.
 * Without the sum, one version of such a block would pass for another.
 */
uint32_t checksum_block(const void *block);

/* Spreads the bits of `value`. The on-disk checksums depend on it. */
static inline uint64_t hash_u64(uint64_t value)
{
    value = (value ^ (value >> 30)) * UINT64_C(0xbf58476d1ce4e5b9);
    value = (value ^ (value >> 27)) * UINT64_C(0x94d049bb133111eb);
    return value ^ (value >> 31);
}
