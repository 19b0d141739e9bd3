/* A consistent-hash ring on which each member has points in proportion to its size.
 *
 * A member's points depend on that member alone, so adding one moves only the keys that it takes.
 */
#pragma once

#include "redundancy/superblock.h"

struct ring {
    uint64_t *points; /* ascending; the lowest bits of each are its member */
    size_t count;
};

/* Replaces the ring by that of the superblock's SSDs. Leaves it as it was on failure. */
int ring_build(struct ring *ring, const struct superblock *superblock);
void ring_free(struct ring *ring);

/* The first of `members`, which is not empty, that follows the key on the ring. */
uint32_t ring_pick(const struct ring *ring, uint64_t key, uint32_t members);
