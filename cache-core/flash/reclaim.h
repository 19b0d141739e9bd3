/* Reclaim frees chunks by evicting containers. It copies dirty blocks forward instead of waiting
 * for a backend, so a slow or dead one never holds up space. Calls are locked, and may wait.
 */
#pragma once

#include "cache-core/cache.h"

struct reclaimer *reclaimer_create(struct cache *cache);
struct policy_host *reclaimer_host(struct reclaimer *reclaimer);

/* One need for chunks, kept from attempt to attempt. */
struct room_search {
    uint32_t chunks; /* the most that it takes on a member */
    bool may_evict;
    bool rewrites;   /* a dirty block, which is overwritten in staging if reclaim moves it there */
    bool has_sealed; /* the open containers */
};

/* For one who found too few chunks: does something about it. Returns 0 if it is worth trying again,
 * and otherwise -ENOSPC or -ENODEV. */
int reclaim_make_room(struct cache *cache, struct room_search *search);

/* Keeps some chunks free on every member. Returns false if there was nothing to do. */
bool reclaim_step(struct cache *cache);

/* Locked. True if chunks will come free as soon as the reads that are running have ended. */
bool reclaim_awaits_reads(struct cache *cache);
