/* An eviction policy is one file that fills in these operations, and one row in policy.c.
 *
 * Every policy's state exists for as long as the cache, so that `eviction=` can change while
 * requests run; a policy must bear with marks that another left. Operations marked optional may be
 * NULL. The first group is called from any thread, the rest under the cache's lock.
 */
#pragma once

#include "cache-core/policy/ledger.h"

/* A policy's state embeds this as its first member. */
struct evictor {
    const struct eviction_ops *ops;
    struct ledger *ledger;
};

/* A block that asks for a slot, or has just got one. */
struct offer {
    block_key_t key;
    enum arrival arrival;
    uint32_t reads;                 /* recent ones, this one included */
    uint8_t old_mark;               /* of the slot that it supersedes, or 0 */
    const struct policy_hint *hint; /* may be NULL */
};

struct eviction_ops {
    struct evictor *(*create)(struct ledger *ledger);
    void (*free)(struct evictor *evictor);

    /* Optional. */
    void (*hit)(struct evictor *evictor, struct record *record, slot_t slot, block_key_t key,
                const struct policy_hint *hint);
    /* Optional: without it, everything goes to the cold container. Only a read miss may be
     * refused, and not if it is `welcome`. */
    enum placement (*admit)(struct evictor *evictor, const struct offer *offer, bool welcome);
    /* Optional: how many recent reads a mark stands for. */
    uint32_t (*reads)(struct evictor *evictor, uint8_t mark);

    /* Optional: the mark of a block that arrives. */
    uint8_t (*mark)(struct evictor *evictor, const struct offer *offer);
    /* Optional: a block has left the container, which may not be sealed yet. */
    void (*departed)(struct evictor *evictor, container_id_t container, uint8_t mark,
                     enum departure departure);
    /* Optional: a sealed container comes under this policy, and leaves it. */
    void (*enter)(struct evictor *evictor, container_id_t container);
    void (*leave)(struct evictor *evictor, container_id_t container);
    /* Optional: called every few hundred offers at least. */
    void (*update)(struct evictor *evictor);
    /* Optional: called for each sealed container in turn, several times per cacheful of offers. */
    void (*visit)(struct evictor *evictor, container_id_t container);
    container_id_t (*victim)(struct evictor *evictor);
    /* Optional: without it, nothing is copied forward. */
    enum placement (*keep)(struct evictor *evictor, uint8_t mark);
};

/* Bounds the containers that one choice of a victim looks at. */
enum {
    VICTIM_TRIES = 128
};

extern const struct eviction_ops lru_eviction;
extern const struct eviction_ops s2lru_eviction;
extern const struct eviction_ops pannier_eviction;
extern const struct eviction_ops adaptive_eviction;
