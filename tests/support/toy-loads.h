/* Seeded loads for the toy cache. */
#pragma once

#include <math.h>

#include "cache-core/policy/scatter.h"
#include "tests/support/toy-cache.h"

struct toy_load {
    uint32_t volume;
    uint32_t first;
    uint32_t count;
    bool zipf; /* else uniform */
    uint64_t draws;
};

static inline uint64_t toy_next_block(struct toy_load *load)
{
    uint64_t random = hash_u64(++load->draws + ((uint64_t)load->volume << 48));
    if (!load->zipf)
        return load->first + scatter_place(random, load->count);
    return load->first + (uint64_t)pow(load->count, ldexp((double)(random >> 11), -53)) - 1;
}

static inline bool toy_read_next(struct toy_cache *toy, struct toy_load *load)
{
    return toy_read(toy, load->volume, toy_next_block(load));
}

/* Gives the hits in percent. */
static inline uint32_t toy_read_many(struct toy_cache *toy, struct toy_load *load, uint32_t reads)
{
    uint64_t hits = 0;
    for (uint32_t i = 0; i < reads; i++)
        hits += toy_read_next(toy, load);
    return (uint32_t)(hits * 100 / reads);
}

static inline uint32_t toy_cached_percent(struct toy_cache *toy, const struct toy_load *load)
{
    uint32_t cached = 0;
    for (uint32_t i = 0; i < load->count; i++)
        cached += toy_container_of(toy, load->volume, load->first + i) != NO_CONTAINER;
    return cached * 100 / load->count;
}
