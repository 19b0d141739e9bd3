/* Reading a volume: from flash where it can, from the backend otherwise. Calls are not locked. */
#pragma once

#include "cache-core/flash/index.h"
#include "cache-core/volume/volume.h"

/* Requests are served in pieces of at most this many blocks. */
enum {
    PIECE_BLOCKS = 256
};

/* How much of a request its first piece covers. */
static inline uint64_t piece_bytes(uint64_t size_bytes, uint64_t offset)
{
    return min_u64(size_bytes, PIECE_BLOCKS * BLOCK_BYTES - offset % BLOCK_BYTES);
}

int volume_read(struct volume *volume, void *buffer, uint64_t size_bytes, uint64_t offset);

/* Brings a range into the cache. With `only_if_room`, it evicts nothing for it. */
int volume_fetch(struct volume *volume, uint64_t size_bytes, uint64_t offset, bool only_if_room);

/* For a writer that has claimed the block: reads a part of one, and caches nothing. */
int read_claimed(struct volume *volume, void *buffer, uint64_t size_bytes, uint64_t offset);

/* For a writer that has claimed the block: gives its entry, and returns true with its cached
 * sectors in `data`. If `unpatched` is not NULL, it gets the block as flash holds it. */
bool read_cached_block(struct volume *volume, uint64_t block, struct entry *entry, uint8_t *data,
                       uint8_t *unpatched);
