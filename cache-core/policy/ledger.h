/* The ledger is what every eviction policy works from: a byte for each slot, a record for each
 * container, the ghost cache, the volumes' shares, and three clocks that count blocks.
 *
 * Atomic fields are for any thread. The rest, and the calls here, are under the cache's lock.
 */
#pragma once

#include "cache-core/policy/ghost.h"
#include "cache-core/policy/policy.h"
#include "cache-core/policy/relaxed.h"
#include "cache-core/policy/shares.h"

enum {
    MAX_RUNS = 4
};

struct record {
    _Alignas(CACHE_LINE_BYTES) _Atomic uint64_t used_at; /* last hit or seal, in insertions */
    _Atomic uint64_t renewed_at;                         /* when its survival time last began */
    _Atomic uint32_t hits;
    _Atomic uint32_t accessed_blocks;
    _Atomic uint32_t live_blocks;
    uint32_t hits_when_queued;
    uint32_t slot_count;
    uint32_t run_count; /* 0 until it is sealed */
    bool hot;
    uint64_t aged_at;
    struct slot_run runs[MAX_RUNS];
};

struct ledger {
    struct policy_host *host;
    _Atomic uint8_t *marks; /* by slot; the eviction policy gives them their meaning */
    struct record *records; /* by container */
    struct shares *shares;
    struct ghost ghost;
    uint64_t slot_limit;
    uint32_t container_limit;
    uint32_t container_end; /* no container from here on has been sealed */
    _Atomic uint64_t flash_blocks;

    _Alignas(CACHE_LINE_BYTES) _Atomic uint64_t insertions; /* of read misses and writes */
    _Alignas(CACHE_LINE_BYTES) _Atomic uint64_t hits;
    _Atomic uint64_t offers; /* read misses and writes, admitted or not */
    _Atomic uint64_t room_blocks;
    uint64_t draws;
};

/* What a container holds, by the standing of the volumes. */
struct census {
    uint32_t sheltered_blocks;
    uint32_t excess_blocks;
};

int ledger_init(struct ledger *ledger, const struct policy_setup *setup);
void ledger_destroy(struct ledger *ledger);

static inline bool record_sealed(const struct record *record)
{
    return record->run_count > 0;
}

/* The slots of a sealed container are numbered from 0 to its slot_count. */
static inline slot_t record_slot(const struct record *record, uint32_t index)
{
    const struct slot_run *run = record->runs;
    for (; index >= run->count; run++)
        index -= run->count;
    return run->first + index;
}

/* A container's number, at random; it may not be in use. */
container_id_t ledger_draw(struct ledger *ledger);
bool ledger_evictable(struct ledger *ledger, container_id_t container);
struct census ledger_census(struct ledger *ledger, container_id_t container);
/* Evictable, and not mostly of blocks that the shares would have copied forward. */
bool ledger_may_take(struct ledger *ledger, container_id_t container);
