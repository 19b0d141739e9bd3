/* A mask has a bit for each 512-byte sector of a block. */
#pragma once

#include <stdint.h>
#include <string.h>

#include "common/units.h"

enum {
    FULL_MASK = 0xff
};

/* The sectors of a block that the byte range touches. */
static inline uint8_t sectors_touched(uint64_t block, uint64_t size_bytes, uint64_t offset)
{
    uint64_t start = block * BLOCK_BYTES;
    uint64_t first = minus_u64(offset, start) / SECTOR_BYTES;
    uint64_t end = divide_up(min_u64(offset + size_bytes - start, BLOCK_BYTES), SECTOR_BYTES);
    return (uint8_t)((1U << end) - (1U << first));
}

static inline void copy_sectors(uint8_t *to, const uint8_t *from, uint8_t mask)
{
    for (size_t sector = 0; sector < SECTORS_PER_BLOCK; sector++) {
        if (mask >> sector & 1)
            memcpy(to + sector * SECTOR_BYTES, from + sector * SECTOR_BYTES, SECTOR_BYTES);
    }
}
