/* The blocks of a read that flash could not give. Calls are not locked. */
#pragma once

#include "cache-core/volume/read.h"

enum purpose {
    FOR_CLIENT,
    FOR_WRITER,
    FOR_PREFETCH,
    FOR_REFETCH,
};

struct piece {
    struct volume *volume;
    enum purpose purpose;
    const struct policy_hint *hint; /* NULL unless it is for a client */
    uint64_t offset;
    uint64_t size_bytes;
    uint64_t first; /* block */
    uint32_t count;
    uint32_t missing_count;
    uint8_t *data;             /* whole blocks */
    bool loaded[PIECE_BLOCKS]; /* from flash, though perhaps without the sectors that are wanted */
    bool missing[PIECE_BLOCKS];
    struct entry entries[PIECE_BLOCKS];
};

/* Reads the piece's missing blocks from the backend, and caches those that the policy admits. The
 * caller has claimed the piece. */
int read_misses(const struct piece *piece);
