#include "cache-core/flash/index.h"

#include <stdlib.h>
#include <string.h>

#include "cache-core/cache.h"
#include "common/checksum.h"
#include "common/sparse.h"

enum {
    SHARDS = 64,
    /* Neighbouring blocks get neighbouring buckets, so a long request misses the CPU's cache less.
     */
    GROUP_BLOCKS = 16,
    SLOTS_PER_BUCKET = 4,
};

/* Links hold a slot plus one, so that fresh memory is an empty table. */
typedef uint32_t link_t;

struct __attribute__((packed, aligned(2))) slot {
    block_key_t key;
    uint32_t check;
    link_t next;
    uint8_t mask;
    uint8_t flags;
};

struct shard {
    _Alignas(64) pthread_mutex_t mutex;
    link_t *buckets;
    uint32_t groups;
};

struct index {
    struct slot *slots;
    struct seal *seals;
    size_t slot_limit;
    struct shard shards[SHARDS];
};

static uint32_t groups_for(uint64_t flash_blocks)
{
    return (uint32_t)(flash_blocks / SLOTS_PER_BUCKET / SHARDS / GROUP_BLOCKS + 1);
}

static struct shard *shard_of(struct index *index, block_key_t key)
{
    return &index->shards[hash_u64(key / GROUP_BLOCKS) % SHARDS];
}

static link_t *bucket_of(const struct shard *shard, block_key_t key)
{
    uint64_t hash = hash_u64(key / GROUP_BLOCKS);
    uint64_t group = (hash >> 32) * shard->groups >> 32;
    /* The rotation spreads keys that are all multiples of the group's size. */
    return &shard->buckets[group * GROUP_BLOCKS + (key + hash / SHARDS) % GROUP_BLOCKS];
}

static link_t *create_buckets(uint32_t groups)
{
    link_t *buckets = calloc(groups, sizeof(link_t[GROUP_BLOCKS]));
    prefer_huge_pages(buckets, groups * sizeof(link_t[GROUP_BLOCKS]));
    return buckets;
}

static void expect_slots(struct index *index, uint64_t flash_blocks)
{
    prefer_huge_pages(index->slots, min_u64(flash_blocks, index->slot_limit) * sizeof(struct slot));
}

struct index *index_create(const struct geometry *geometry, bool encrypted)
{
    struct index *index = aligned_alloc(_Alignof(struct index), sizeof(*index));
    if (!index)
        return NULL;
    memset(index, 0, sizeof(*index));

    index->slot_limit = (size_t)geometry->strip_limit * geometry->rows;
    index->slots = sparse_alloc(index->slot_limit * sizeof(struct slot));
    expect_slots(index, geometry->flash_blocks);
    if (encrypted)
        index->seals = sparse_alloc(index->slot_limit * sizeof(struct seal));
    bool complete = index->slots && (index->seals || !encrypted);

    for (struct shard *shard = index->shards; shard < index->shards + SHARDS; shard++) {
        pthread_mutex_init(&shard->mutex, NULL);
        shard->groups = groups_for(geometry->flash_blocks);
        shard->buckets = create_buckets(shard->groups);
        complete = complete && shard->buckets;
    }
    if (complete)
        return index;
    index_free(index);
    return NULL;
}

void index_free(struct index *index)
{
    if (!index)
        return;
    for (size_t i = 0; i < SHARDS; i++)
        free(index->shards[i].buckets);
    sparse_free(index->slots, index->slot_limit * sizeof(struct slot));
    sparse_free(index->seals, index->slot_limit * sizeof(struct seal));
    free(index);
}

uint64_t index_bytes_per_slot(bool encrypted)
{
    return sizeof(struct slot) + divide_up(sizeof(link_t), SLOTS_PER_BUCKET) +
           (encrypted ? sizeof(struct seal) : 0);
}

static void link_slot(struct index *index, const struct shard *shard, slot_t slot)
{
    link_t *bucket = bucket_of(shard, index->slots[slot].key);
    index->slots[slot].next = *bucket;
    *bucket = slot + 1;
}

static void unlink_slot(struct index *index, const struct shard *shard, slot_t slot)
{
    link_t *bucket = bucket_of(shard, index->slots[slot].key);

    if (*bucket == slot + 1) {
        *bucket = index->slots[slot].next;
        return;
    }
    struct slot *previous = &index->slots[*bucket - 1];
    while (previous->next != slot + 1)
        previous = &index->slots[previous->next - 1];
    previous->next = index->slots[slot].next;
}

void index_grow(struct index *index, uint64_t flash_blocks)
{
    uint32_t groups = groups_for(flash_blocks);

    expect_slots(index, flash_blocks);
    for (struct shard *shard = index->shards; shard < index->shards + SHARDS; shard++) {
        link_t *buckets = groups > shard->groups ? create_buckets(groups) : NULL;
        if (!buckets)
            continue;

        LOCK_SCOPE(&shard->mutex);
        link_t *old = shard->buckets;
        size_t old_count = (size_t)shard->groups * GROUP_BLOCKS;
        shard->buckets = buckets;
        shard->groups = groups;
        for (size_t i = 0; i < old_count; i++) {
            for (link_t link = old[i], next; link; link = next) {
                next = index->slots[link - 1].next;
                link_slot(index, shard, link - 1);
            }
        }
        free(old);
    }
}

struct entry index_get(const struct index *index, slot_t slot)
{
    const struct slot *at = &index->slots[slot];
    return (struct entry){at->key, slot, at->check, at->mask, at->flags};
}

bool index_find(struct index *index, block_key_t key, struct entry *entry)
{
    struct shard *shard = shard_of(index, key);
    LOCK_SCOPE(&shard->mutex);

    for (link_t link = *bucket_of(shard, key); link; link = index->slots[link - 1].next) {
        if (index->slots[link - 1].key == key) {
            *entry = index_get(index, link - 1);
            return true;
        }
    }
    *entry = (struct entry){.key = key, .slot = NO_SLOT};
    return false;
}

void index_store(struct index *index, const struct entry *entry)
{
    struct slot *at = &index->slots[entry->slot];
    at->key = entry->key;
    at->check = entry->check;
    at->mask = entry->mask;
    at->flags = entry->flags;
}

void index_set(struct index *index, const struct entry *entry)
{
    struct shard *shard = shard_of(index, entry->key);
    LOCK_SCOPE(&shard->mutex);
    bool was_live = index->slots[entry->slot].flags & ENTRY_LIVE;

    index_store(index, entry);
    if (was_live && !(entry->flags & ENTRY_LIVE))
        unlink_slot(index, shard, entry->slot);
    else if (!was_live && (entry->flags & ENTRY_LIVE))
        link_slot(index, shard, entry->slot);
}

void index_link(struct index *index, slot_t slot)
{
    link_slot(index, shard_of(index, index->slots[slot].key), slot);
}

void index_clear(struct index *index, slot_t first, uint32_t count)
{
    memset(&index->slots[first], 0, count * sizeof(struct slot));
}

struct seal *index_seal(struct index *index, slot_t slot)
{
    return index->seals ? &index->seals[slot] : NULL;
}
