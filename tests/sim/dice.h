/* The one source of chance in a simulation: the same seed gives the same run. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "common/units.h"

void dice_seed(uint64_t seed);
uint64_t dice_u64(void);
void dice_fill(void *buffer, size_t size_bytes);
uint32_t dice_below(uint64_t limit);
uint32_t dice_between(uint32_t low, uint32_t high);
/* From 1 to `high`, each power of two being about as likely as the next. */
uint64_t dice_scale(uint64_t high);
bool dice_one_in(uint32_t count);
bool dice_percent(uint32_t percent);

#define DICE_PICK(...)                                                                             \
    ((const uint32_t[]){__VA_ARGS__}[dice_below(COUNT_OF(((const uint32_t[]){__VA_ARGS__})))])
