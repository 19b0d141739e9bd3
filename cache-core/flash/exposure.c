#include "cache-core/flash/exposure.h"

#include "cache-core/flash/class.h"
#include "cache-core/journal/commit.h"

void exposure_note(struct cache *cache, const struct container *container, uint32_t position)
{
    int tolerance = container_strip_tolerance(cache, container, position);
    uint32_t failures = tolerance < 0 ? 0 : min_u32((uint32_t)tolerance, MAX_MEMBERS - 1);

    cache->exposed_until[failures] = commit_open_round(cache);
    if (failures < cache->limits.dirty_tolerance)
        commit_hurry(cache);
}

void exposure_lose_members(struct cache *cache, uint32_t count)
{
    uint64_t *rounds = cache->exposed_until;

    for (uint32_t failures = 1; failures < MAX_MEMBERS; failures++) {
        uint64_t *fewer = &rounds[minus_u64(failures, count)];
        *fewer = max_u64(*fewer, rounds[failures]);
    }
}

uint32_t exposure_tolerance(const struct cache *cache)
{
    uint32_t failures = 0;

    while (failures < MAX_MEMBERS && cache->exposed_until[failures] <= commit_durable_round(cache))
        failures++;
    return failures;
}
