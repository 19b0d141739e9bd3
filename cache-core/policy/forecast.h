/* Learns, while the cache runs, how soon each kind of block is read again.
 *
 * It watches a fixed sample of keys, cached or not, so what it learns does not depend on what the
 * policy admits. For each kind and age it keeps the chance of a read and of an overwrite, as a life
 * table does, starting from a prior that favours frequent and recent blocks. Time is in ticks.
 *
 * forecast_observe() is for any thread; the other calls come one at a time.
 */
#pragma once

#include <stdbool.h>

#include "cache-core/key.h"

enum {
    TICKS_PER_CACHEFUL = 16,
    KIND_COUNT = 32, /* kind 0 is that of an empty slot, and is worth nothing */
    AGE_COUNT = 8,
};

/* Both are hits per slot per tick, if the block is kept for as long as suits it best. */
struct prospect {
    float density;
    float net_density; /* less the price of writing it to flash */
};

/* How long a block stays in an age: they double, and the last never ends. */
static inline uint32_t age_ticks(uint32_t age)
{
    return 1U << age;
}

struct forecast;

/* `reads` says for each kind how many reads its blocks have had. */
struct forecast *forecast_create(uint64_t flash_blocks, const uint8_t reads[KIND_COUNT]);
void forecast_free(struct forecast *forecast);

/* The block was read or written, and is of this kind from now on. */
void forecast_observe(struct forecast *forecast, block_key_t key, bool is_write, uint32_t kind);
void forecast_tick(struct forecast *forecast);
/* Fills in the prospect of each kind at each age, at kind * AGE_COUNT + age. */
void forecast_predict(const struct forecast *forecast, struct prospect *prospects);
