/* Claims order the requests that touch the same blocks, first come first served.
 *
 * A request waits only for earlier ones that really overlap it, and two shared claims never wait
 * for each other. Calls are thread-safe, and are not made under the cache's lock. A thread holds
 * at most one claim in each table.
 */
#pragma once

#include "cache-core/volume/volume.h"

enum {
    CLAIM_SHARDS = 16
};

struct claims;

struct claim_node {
    struct list link;
    struct span span;
    bool exclusive;
};

struct claim {
    struct claims *claims;
    uint32_t shards;
    struct claim_node nodes[CLAIM_SHARDS];
};

/* For free(). */
struct claims *claims_create(struct runtime *runtime);

void claim_take(struct claims *claims, struct claim *claim, struct span span, bool exclusive);
void claim_release(struct claim *claim);

/* Holds a claim until the enclosing block ends. */
#define CLAIM_SCOPE(claims, span, exclusive)                                                       \
    struct claim scope_claim __attribute__((cleanup(claim_release)));                              \
    claim_take(claims, &scope_claim, span, exclusive)
