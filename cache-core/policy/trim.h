/* Finds the containers to reclaim so that volumes stay under their maximums, even while the cache
 * has room. Calls are under the cache's lock.
 */
#pragma once

#include "cache-core/policy/ledger.h"

struct trim {
    container_id_t hand;
    uint32_t fruitless; /* containers passed since a block in excess was last evicted */
    uint64_t demand_when_stalled;
};

/* NO_CONTAINER if there is nothing to do, or nothing that would help. */
container_id_t trim_find(struct trim *trim, struct ledger *ledger);
/* There is new hope: a block in excess was evicted, or a maximum has changed. */
void trim_encourage(struct trim *trim);
