/* Random choices that repeat from a seed. */
#pragma once

#include <stdbool.h>

#include "common/checksum.h"

struct dice {
    uint64_t state;
};

static inline uint64_t dice_roll(struct dice *dice)
{
    dice->state += UINT64_C(0x9e3779b97f4a7c15);
    return hash_u64(dice->state);
}

static inline bool dice_chance(struct dice *dice, double rate)
{
    return (double)(dice_roll(dice) >> 11) * 0x1p-53 < rate;
}
