#include "cache-core/policy/trim.h"

#include <math.h>

enum {
    SEARCH_CONTAINERS = 256,
    CANDIDATES = 8,
    RETRY_DEMAND_BLOCKS = 256,
};

/* What is left may be dirty, pinned or in open containers. Copying that round and round would only
 * wear the flash, so after a lap in vain the search rests until clients want more. */
static bool stalled(struct trim *trim, const struct ledger *ledger)
{
    uint64_t demand = shares_excess_demand(ledger->shares);
    if (trim->fruitless < ledger->container_end) {
        trim->demand_when_stalled = demand;
        return false;
    }
    if (demand - trim->demand_when_stalled >= RETRY_DEMAND_BLOCKS)
        trim_encourage(trim);
    return trim->fruitless >= ledger->container_end;
}

container_id_t trim_find(struct trim *trim, struct ledger *ledger)
{
    container_id_t best = NO_CONTAINER;
    double best_gain = 0;
    uint32_t candidates = 0;
    for (uint32_t i = 0; i < SEARCH_CONTAINERS && candidates < CANDIDATES; i++) {
        if (!shares_any_excess(ledger->shares) || stalled(trim, ledger))
            break;
        trim->fruitless++;
        trim->hand = (trim->hand + 1) % ledger->container_end;
        if (!ledger_evictable(ledger, trim->hand))
            continue;
        uint32_t excess_blocks = ledger_census(ledger, trim->hand).excess_blocks;
        uint64_t idle = PEEK(ledger->insertions) - PEEK(ledger->records[trim->hand].used_at);
        /* Other volumes' blocks have to be copied, so the mix counts for more than the age. */
        double gain = (double)excess_blocks * excess_blocks * sqrt((double)idle + 1);
        candidates += excess_blocks > ledger->records[trim->hand].slot_count / 4;
        if (gain > best_gain) {
            best_gain = gain;
            best = trim->hand;
        }
    }
    return best;
}

void trim_encourage(struct trim *trim)
{
    trim->fruitless = 0;
}
