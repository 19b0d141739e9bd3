/* Segmented container LRU, a baseline: one hit moves a whole container to the hot queue. */
#include "cache-core/policy/segments.h"

static struct evictor *s2lru_create(struct ledger *ledger)
{
    return segments_create(ledger, 0);
}

const struct eviction_ops s2lru_eviction = {
    .create = s2lru_create,
    .free = segments_free,
    .enter = segments_enter,
    .leave = segments_leave,
    .visit = segments_visit,
    .victim = segments_victim,
};
