/* The segmented container LRU: a cold queue that victims come from, and a hot queue for containers
 * that have had enough hits. The hot queue holds half of the containers at most, and overflows
 * into the young end of the cold one. Calls are under the cache's lock.
 */
#pragma once

#include "cache-core/policy/eviction.h"
#include "cache-core/policy/queue.h"

#define NEVER_PROMOTE UINT32_MAX

/* The state of a policy that is built on the segments starts with this. */
struct segments {
    struct evictor evictor;
    struct queue cold;
    struct queue hot;
    uint32_t promotion_percent; /* hits per hundred blocks that promote; 0: any hit does */
};

int segments_init(struct segments *segments, struct ledger *ledger, uint32_t promotion_percent);
void segments_enter_hot(struct segments *segments, container_id_t container);

/* These serve as eviction operations. */
struct evictor *segments_create(struct ledger *ledger, uint32_t promotion_percent);
void segments_free(struct evictor *evictor);
void segments_enter(struct evictor *evictor, container_id_t container);
void segments_leave(struct evictor *evictor, container_id_t container);
void segments_visit(struct evictor *evictor, container_id_t container);
container_id_t segments_victim(struct evictor *evictor);
