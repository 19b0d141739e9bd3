#include "redundancy/raid/poison.h"

#include "common/bytes.h"
#include "common/checksum.h"
#include "common/units.h"

enum {
    SECTOR_WORDS = SECTOR_BYTES / sizeof(uint64_t)
};

static uint64_t pattern_word(uint64_t salt, uint64_t sector, uint64_t word)
{
    return hash_u64(salt + sector * SECTOR_WORDS + word);
}

void poison_block(uint64_t salt, uint64_t block, uint8_t *bytes)
{
    struct encoder out = encoder_over(bytes, BLOCK_BYTES);
    for (uint64_t sector = 0; sector < SECTORS_PER_BLOCK; sector++) {
        for (uint64_t word = 0; word < SECTOR_WORDS; word++)
            put_u64(&out, pattern_word(salt, block * SECTORS_PER_BLOCK + sector, word));
    }
}

bool is_poisoned(uint64_t salt, uint64_t sector, const uint8_t *bytes)
{
    struct decoder in = decoder_over(bytes, SECTOR_BYTES);
    for (uint64_t word = 0; word < SECTOR_WORDS; word++) {
        if (get_u64(&in) != pattern_word(salt, sector, word))
            return false;
    }
    return true;
}

uint32_t poisoned_sectors(uint64_t salt, uint64_t block, const uint8_t *bytes)
{
    uint32_t sectors = 0;
    for (uint32_t i = 0; i < SECTORS_PER_BLOCK; i++) {
        if (is_poisoned(salt, block * SECTORS_PER_BLOCK + i, bytes + i * SECTOR_BYTES))
            sectors |= 1U << i;
    }
    return sectors;
}
