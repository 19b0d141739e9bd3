/* A block's stored form: checksummed, and encrypted if the array is. Calls are thread-safe. */
#pragma once

#include "cache-core/cache.h"
#include "cache-core/flash/index.h"

struct stored_block {
    const uint8_t *bytes;
    uint32_t check;
    struct seal seal;
};

/* `room` takes the encrypted block, and is not touched otherwise. */
void codec_store(struct cache *cache, block_key_t key, const uint8_t *plain, uint8_t *room,
                 struct stored_block *stored);

/* True if these stored bytes are the entry's block. */
bool codec_verify(struct cache *cache, const struct entry *entry, const uint8_t *stored);
/* Fills in for a lost block with bytes that fail its check, which zeros need not do. */
void codec_spoil(struct cache *cache, const struct entry *entry, uint8_t *stored);
/* Verifies stored bytes and turns them into plain ones. On failure they are undefined. */
bool codec_open(struct cache *cache, const struct entry *entry, uint8_t *bytes);
