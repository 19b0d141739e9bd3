/* Reading cached blocks, verified, from wherever they can be had. Calls are not locked. */
#pragma once

#include "cache-core/cache.h"
#include "cache-core/flash/index.h"

enum {
    MAX_LOAD_BLOCKS = 512
};

enum load_form {
    LOAD_PLAIN,
    LOAD_STORED,
};

/* Reads entry i into block i of `out`, skipping those with NO_SLOT, and sets `loaded[i]`. A dirty
 * block that cannot be read is marked lost, and one that can is unmarked. The caller is inside the
 * grace period in which it found the entries, or has their container to itself. Returns -ENOMEM
 * if a block may have failed for want of memory: `loaded` holds, but nothing is marked lost. */
int load_blocks(struct cache *cache, const struct entry *entries, uint32_t count,
                enum load_form form, uint8_t *out, bool *loaded);

/* Locked; may wait. Records whether a dirty block is lost, if the slot still holds it. */
void load_note_outcome(struct cache *cache, const struct entry *entry, bool loaded);
