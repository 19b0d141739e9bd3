#include "tests/sim/dice.h"

#include <string.h>

#include "common/checksum.h"

static uint64_t state;

void dice_seed(uint64_t seed)
{
    state = hash_u64(seed);
}

uint64_t dice_u64(void)
{
    state += UINT64_C(0x9e3779b97f4a7c15);
    return hash_u64(state);
}

void dice_fill(void *buffer, size_t size_bytes)
{
    for (size_t at = 0; at < size_bytes; at += sizeof(uint64_t)) {
        uint64_t word = dice_u64();
        memcpy((uint8_t *)buffer + at, &word, min_u64(sizeof(word), size_bytes - at));
    }
}

uint32_t dice_below(uint64_t limit)
{
    return (uint32_t)(((dice_u64() >> 32) * limit) >> 32);
}

uint32_t dice_between(uint32_t low, uint32_t high)
{
    return low + dice_below(high - low + 1);
}

uint64_t dice_scale(uint64_t high)
{
    uint32_t bits = dice_between(0, (uint32_t)(64 - __builtin_clzll(high)));
    return 1 + (dice_u64() & ((UINT64_C(1) << bits) - 1)) % high;
}

bool dice_one_in(uint32_t count)
{
    return count && dice_below(count) == 0;
}

bool dice_percent(uint32_t percent)
{
    return dice_below(100) < percent;
}
