/* The index says what each slot holds, and maps a block's key to its newest slot.
 *
 * index_find() is thread-safe and takes only the lock of the key's shard. All other calls are made
 * under the cache's lock. None waits for I/O.
 */
#pragma once

#include "cache-core/key.h"
#include "cache-core/sectors.h"
#include "common/cipher.h"

struct geometry;
struct index;

enum entry_flags {
    /* The newest version, which index_find() gives. A dirty slot without this flag holds an older
     * one that ordered mode has yet to destage. */
    ENTRY_LIVE = 1,
    ENTRY_DIRTY = 2,
    ENTRY_LOST = 4, /* dirty, and it could not be read when last tried */
    /* The backend has changed under a part of it, so it is dropped instead of marked clean. */
    ENTRY_FRAGILE = 8,
    ENTRY_PATCHED = 16, /* an old version, to which the delta layer has the difference */
    ENTRY_PHASE = 32,   /* tells the dirty blocks that a drain owes from later ones */
    ENTRY_PINNED = 64,
};

struct entry {
    block_key_t key;
    slot_t slot;
    uint32_t check; /* of the block as it is stored */
    uint8_t mask;   /* its valid sectors */
    uint8_t flags;  /* zero for an empty slot */
};

struct index *index_create(const struct geometry *geometry, bool encrypted);
void index_free(struct index *index);
/* Rounded up. */
uint64_t index_bytes_per_slot(bool encrypted);
/* Resizes the hash table for a larger array. */
void index_grow(struct index *index, uint64_t flash_blocks);

/* A miss gives an entry with NO_SLOT, and no flags or sectors. */
bool index_find(struct index *index, block_key_t key, struct entry *entry);
struct entry index_get(const struct index *index, slot_t slot);
/* A live slot keeps its key. Of two live slots with one key, the later one is found. */
void index_set(struct index *index, const struct entry *entry);

/* NULL unless the array is encrypted. It changes only when the slot gets new data. */
struct seal *index_seal(struct index *index, slot_t slot);

/* For replay: sets a slot without making it findable, and later makes a live one so. */
void index_store(struct index *index, const struct entry *entry);
void index_link(struct index *index, slot_t slot);
/* For replay: empties the slots, none of which is linked. */
void index_clear(struct index *index, slot_t first, uint32_t count);
