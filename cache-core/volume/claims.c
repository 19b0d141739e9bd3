#include "cache-core/volume/claims.h"

#include <stdlib.h>

/* Each stretch of this many blocks belongs to the next shard in turn. */
#define STRETCH_BLOCKS 256U

struct shard {
    _Alignas(64) pthread_mutex_t mutex;
    struct list nodes;
    uint32_t waiters;
    pthread_cond_t released;
};

struct claims {
    struct runtime *runtime;
    struct shard shards[CLAIM_SHARDS];
};

struct claims *claims_create(struct runtime *runtime)
{
    struct claims *claims = aligned_alloc(_Alignof(struct claims), sizeof(*claims));
    if (!claims)
        return NULL;

    claims->runtime = runtime;
    for (struct shard *shard = claims->shards; shard < claims->shards + CLAIM_SHARDS; shard++) {
        pthread_mutex_init(&shard->mutex, NULL);
        pthread_cond_init(&shard->released, NULL);
        list_init(&shard->nodes);
        shard->waiters = 0;
    }
    return claims;
}

static bool must_wait(const struct shard *shard, const struct claim_node *node)
{
    for (const struct list *link = shard->nodes.next; link != &node->link; link = link->next) {
        const struct claim_node *earlier = (const struct claim_node *)link;
        if ((earlier->exclusive || node->exclusive) && earlier->span.first < node->span.end &&
            node->span.first < earlier->span.end)
            return true;
    }
    return false;
}

void claim_take(struct claims *claims, struct claim *claim, struct span span, bool exclusive)
{
    uint64_t first = span.first / STRETCH_BLOCKS;
    uint64_t count = min_u64(divide_up(span.end, STRETCH_BLOCKS) - first, CLAIM_SHARDS);

    claim->claims = claims;
    claim->shards = 0;
    for (uint64_t stretch = first; stretch < first + count; stretch++)
        claim->shards |= 1U << stretch % CLAIM_SHARDS;

    /* Everyone takes the shards in ascending order, so no one waits in a circle. */
    for (uint32_t rest = claim->shards; rest; rest &= rest - 1) {
        struct shard *shard = &claims->shards[__builtin_ctz(rest)];
        struct claim_node *node = &claim->nodes[__builtin_ctz(rest)];
        LOCK_SCOPE(&shard->mutex);

        node->span = span;
        node->exclusive = exclusive;
        list_append(&shard->nodes, &node->link);
        while (must_wait(shard, node)) {
            shard->waiters++;
            runtime_wait(claims->runtime, &shard->released, &shard->mutex, WAIT_FOREVER);
            shard->waiters--;
        }
    }
}

void claim_release(struct claim *claim)
{
    for (uint32_t rest = claim->shards; rest; rest &= rest - 1) {
        struct shard *shard = &claim->claims->shards[__builtin_ctz(rest)];
        LOCK_SCOPE(&shard->mutex);

        list_remove(&claim->nodes[__builtin_ctz(rest)].link);
        if (shard->waiters)
            runtime_wake(claim->claims->runtime, &shard->released);
    }
}
