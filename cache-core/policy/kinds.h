/* The kinds of block that the adaptive policy tells apart: by how often a block has been read, and
 * by the request that last used it.
 */
#pragma once

#include "cache-core/policy/forecast.h"
#include "cache-core/policy/policy.h"

/* How many reads each kind stands for. */
extern const uint8_t kind_reads[KIND_COUNT];

/* `reads` includes this one. `hint` may be NULL. */
uint32_t kind_after_read(uint32_t reads, block_key_t key, const struct policy_hint *hint);
uint32_t kind_after_write(uint32_t reads, bool overwrite, const struct policy_hint *hint);
/* Counts one more read. High counts rise only by chance, so that few kinds cover a wide range. */
uint32_t kind_count_read(uint32_t reads, uint64_t random);
