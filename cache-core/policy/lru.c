/* Container LRU, a baseline: admits everything, and evicts the container whose last hit is oldest.
 */
#include "cache-core/policy/segments.h"

static struct evictor *lru_create(struct ledger *ledger)
{
    return segments_create(ledger, NEVER_PROMOTE);
}

const struct eviction_ops lru_eviction = {
    .create = lru_create,
    .free = segments_free,
    .enter = segments_enter,
    .leave = segments_leave,
    .visit = segments_visit,
    .victim = segments_victim,
};
