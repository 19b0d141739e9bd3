/* Putting blocks into the cache. */
#pragma once

#include "cache-core/flash/codec.h"
#include "cache-core/flash/container.h"

enum append_rule {
    /* It is the newest version. The caller has claimed the block. */
    APPEND_WRITE,
    /* It is what the backend holds, so it goes in unless a dirty or a whole block is there other
     * than `seen`. The caller has claimed the block. */
    APPEND_FILL,
    /* It is a copy of `seen`, and takes its place and flags if that is still there. */
    APPEND_MOVE,
};

struct new_block {
    block_key_t key;
    struct stored_block stored;
    uint8_t mask;
    uint8_t flags;        /* ENTRY_DIRTY and ENTRY_PINNED */
    uint8_t tagged_class; /* or TAG_UNSET */
    enum placement placement;
    enum arrival arrival;
    slot_t seen;
    bool spoiled; /* a move could not read it, so it goes in only if `seen` is still lost */
};

struct append {
    enum append_rule rule;
    /* For a fill: it is dropped if the backend has lost writes since this was read. */
    uint64_t backend_failures;
    bool reclaiming;   /* may use the reserve, and must not reclaim */
    bool only_if_room; /* is not worth an eviction */
    bool patient;      /* waits however long a read keeps freed chunks from being reused */
    const struct policy_hint *hint;
};

/* Not locked. Appends a few blocks in order, making room as needed. Returns -ENOSPC if the cache
 * cannot take one now, and -ENODEV if it has no SSD. Those before that one stay. */
int append_blocks(struct cache *cache, const struct append *append, const struct new_block *blocks,
                  size_t count);
