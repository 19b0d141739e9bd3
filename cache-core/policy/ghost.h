/* The ghost cache remembers a small note about blocks that are not on flash: the evicted, and those
 * that the sieve turned away.
 *
 * It keeps fingerprints, so now and then it gives one block another's note. The oldest notes make
 * way for new ones. Calls are thread-safe and take no lock.
 */
#pragma once

#include <stdbool.h>

#include "cache-core/key.h"

enum {
    GHOST_NOTE_BITS = 3,
    GHOST_NOTE_MAX = (1 << GHOST_NOTE_BITS) - 1,
};

struct ghost {
    _Atomic uint64_t *buckets;
    uint32_t bucket_count;
};

int ghost_init(struct ghost *ghost, uint64_t flash_blocks);
void ghost_destroy(struct ghost *ghost);
uint64_t ghost_memory_bytes(uint64_t flash_blocks);

/* Starts to bring the block's note from memory, where a look-up would have to wait for it. */
void ghost_prefetch(const struct ghost *ghost, block_key_t key);
/* 0 for a block that it does not know. */
uint32_t ghost_recall(const struct ghost *ghost, block_key_t key);
/* Makes this the newest note, capped at GHOST_NOTE_MAX. A note of 0 forgets the block. */
void ghost_note(struct ghost *ghost, block_key_t key, uint32_t note);
