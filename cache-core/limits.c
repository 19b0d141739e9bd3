#include "cache-core/limits.h"

#include "cache-core/cache.h"
#include "redundancy/layout.h"

static void limit_protection(struct cache *cache)
{
    const struct topology *topology = &cache->topology;
    struct protection wanted = cache->options.classes[CLASS_DIRTY];
    struct protection given = topology_protection(topology, wanted, CLASS_DIRTY);

    struct topology whole = *topology;
    whole.placeable |= topology->out;
    struct limits *limits = &cache->limits;
    limits->dirty_tolerance = protection_tolerance(given);
    limits->underprotected = limits->dirty_tolerance <
                             protection_tolerance(topology_protection(&whole, wanted, CLASS_DIRTY));
    limits->write_through =
        limits->underprotected && !limits->dirty_tolerance && (topology->out & topology->log);

    uint64_t chunks = topology_capacity_chunks(topology, given.copies);
    if (given.parity)
        chunks = chunks * limits->container_strips / (limits->container_strips + given.parity);
    limits->dirty_blocks =
        chunks * cache->geometry.data_rows * cache->options.dirty_limit_percent / 100;
}

void limits_compute(struct cache *cache)
{
    const struct topology *topology = &cache->topology;
    struct limits *limits = &cache->limits;
    uint32_t domains = topology_count_domains(topology, topology_ssds(topology));
    uint64_t chunks = topology_count_chunks(topology, topology_ssds(topology));
    uint32_t parity = 2;
    uint32_t smallest = UINT32_MAX;

    for (size_t i = 0; i < CLASS_COUNT; i++)
        parity = max_u32(parity, cache->options.classes[i].parity);
    EACH_MEMBER (member, topology->placeable)
        smallest = min_u32(smallest, topology->chunks[member]);

    limits->container_strips = min_u32(max_u32(domains, parity + 1) - parity, MAX_STRIPS);
    limits->reserve_chunks = limits->container_strips + 1;
    limits->low_chunks = limits->reserve_chunks + min_u32(max_u32(smallest / 64, 2), 16);
    limits->member_chunks =
        topology_count_chunks(topology, (topology->readable | topology->out) & ~topology->log);
    limits->capacity_blocks = chunks * cache->geometry.data_rows;

    /* The budget is a share of what holds data or parity: not of free chunks, nor of summaries. */
    uint64_t idle_chunks =
        (uint64_t)__builtin_popcount(topology_ssds(topology)) * limits->low_chunks +
        3 * (uint64_t)limits->container_strips;
    limits->parity_chunks = minus_u64(chunks, idle_chunks) * cache->geometry.data_rows /
                            cache->geometry.rows * cache->options.parity_budget_percent / 100;
    limit_protection(cache);
}
