/* What the members and the settings allow just now. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct cache;

struct limits {
    uint32_t container_strips;
    uint32_t reserve_chunks; /* on each member, for copying forward */
    uint32_t low_chunks;     /* reclaim keeps this many free on each member */
    uint64_t member_chunks;  /* of the SSDs that containers may still name */
    uint64_t capacity_blocks;
    uint64_t dirty_blocks;
    uint64_t parity_chunks;
    uint32_t dirty_tolerance; /* how many members new dirty data can lose */
    bool underprotected;      /* members are out, and dirty data has fewer copies for it */
    bool write_through;       /* the log is out, and dirty data would have no copy at all */
};

/* Locked. Brings `cache->limits` up to date. */
void limits_compute(struct cache *cache);
