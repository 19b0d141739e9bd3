#include "common/checksum.h"

#include <endian.h>
#include <isa-l/crc.h>
#include <string.h>

#include "common/units.h"

uint32_t checksum_bytes(uint32_t seed, const void *bytes, size_t size_bytes)
{
    return crc32_iscsi((unsigned char *)bytes, (int)size_bytes, seed);
}

static uint64_t sum_words(const uint8_t *block)
{
    /* Independent lanes let the compiler use vector registers. */
    uint64_t lanes[8] = {0};
    for (size_t at = 0; at < BLOCK_BYTES; at += sizeof(lanes)) {
#pragma GCC unroll 8
        for (size_t lane = 0; lane < 8; lane++) {
            uint64_t word;
            memcpy(&word, block + at + lane * sizeof(word), sizeof(word));
            lanes[lane] += le64toh(word);
        }
    }
    uint64_t sum = 0;
    for (size_t lane = 0; lane < 8; lane++)
        sum += lanes[lane];
    return sum;
}

uint32_t checksum_block(const void *block)
{
    return checksum_bytes(UINT32_MAX, block, BLOCK_BYTES) ^ (uint32_t)hash_u64(sum_words(block));
}
