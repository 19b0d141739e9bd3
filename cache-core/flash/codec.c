#include "cache-core/flash/codec.h"

#include <endian.h>
#include <string.h>

#include "common/checksum.h"

/* What a block's seal binds it to. A base keeps the seal that it had as data. */
static uint64_t sealed_name(block_key_t key)
{
    if (key_space(key) == SPACE_BASE)
        key = make_key(key_volume(key), SPACE_DATA, key_block(key));
    return htole64(key);
}

void codec_store(struct cache *cache, block_key_t key, const uint8_t *plain, uint8_t *room,
                 struct stored_block *stored)
{
    stored->bytes = plain;
    if (cache->cipher) {
        uint64_t name = sealed_name(key);
        cipher_seal(cache->cipher, &name, sizeof(name), plain, room, BLOCK_BYTES, &stored->seal);
        stored->bytes = room;
    }
    stored->check = cache->dataless ? 0 : checksum_block(stored->bytes);
}

static bool unseal(struct cache *cache, const struct entry *entry, const uint8_t *in, uint8_t *out)
{
    uint64_t name = sealed_name(entry->key);
    return cipher_open(cache->cipher, &name, sizeof(name), in, out, BLOCK_BYTES,
                       index_seal(cache->index, entry->slot));
}

bool codec_verify(struct cache *cache, const struct entry *entry, const uint8_t *stored)
{
    uint8_t plain[BLOCK_BYTES];

    if (cache->dataless)
        return true;
    return cache->cipher ? unseal(cache, entry, stored, plain)
                         : checksum_block(stored) == entry->check;
}

void codec_spoil(struct cache *cache, const struct entry *entry, uint8_t *stored)
{
    memset(stored, 0, BLOCK_BYTES);
    stored[0] = codec_verify(cache, entry, stored);
}

bool codec_open(struct cache *cache, const struct entry *entry, uint8_t *bytes)
{
    if (cache->dataless)
        return true;
    return cache->cipher ? unseal(cache, entry, bytes, bytes)
                         : checksum_block(bytes) == entry->check;
}
