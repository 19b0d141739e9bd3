#include "cache-core/policy/ghost.h"

#include <errno.h>

#include "cache-core/policy/relaxed.h"
#include "cache-core/policy/scatter.h"
#include "common/sparse.h"
#include "common/units.h"

/* A bucket is one word: a row of entries, the newest in the lowest bits. */
enum {
    PRINT_BITS = 9,
    ENTRY_BITS = PRINT_BITS + GHOST_NOTE_BITS,
    WAYS = 64 / ENTRY_BITS,
    MIN_BUCKETS = 64,
};

static uint64_t low_entries(uint64_t bucket, uint32_t count)
{
    return bucket & ((UINT64_C(1) << count * ENTRY_BITS) - 1);
}

static uint32_t fingerprint(uint64_t hash)
{
    return (uint32_t)hash & ((1U << PRINT_BITS) - 1);
}

static uint32_t entry_at(uint64_t bucket, uint32_t way)
{
    return (uint32_t)low_entries(bucket >> way * ENTRY_BITS, 1);
}

static uint32_t find_way(uint64_t bucket, uint32_t print)
{
    uint32_t way = 0;
    while (way < WAYS && entry_at(bucket, way) >> GHOST_NOTE_BITS != print)
        way++;
    return way;
}

static uint32_t bucket_count(uint64_t flash_blocks)
{
    uint64_t budget_bytes = flash_blocks * 19 / 8;
    return (uint32_t)min_u64(max_u64(budget_bytes / sizeof(uint64_t), MIN_BUCKETS), UINT32_MAX);
}

uint64_t ghost_memory_bytes(uint64_t flash_blocks)
{
    return bucket_count(flash_blocks) * sizeof(uint64_t);
}

int ghost_init(struct ghost *ghost, uint64_t flash_blocks)
{
    ghost->bucket_count = bucket_count(flash_blocks);
    ghost->buckets = sparse_alloc(ghost_memory_bytes(flash_blocks));
    return ghost->buckets ? 0 : -ENOMEM;
}

void ghost_destroy(struct ghost *ghost)
{
    sparse_free((void *)ghost->buckets, ghost->bucket_count * sizeof(uint64_t));
}

void ghost_prefetch(const struct ghost *ghost, block_key_t key)
{
    __builtin_prefetch(&ghost->buckets[scatter_place(hash_u64(key), ghost->bucket_count)], 1);
}

uint32_t ghost_recall(const struct ghost *ghost, block_key_t key)
{
    uint64_t hash = hash_u64(key);
    uint64_t bucket = PEEK(ghost->buckets[scatter_place(hash, ghost->bucket_count)]);
    uint32_t way = find_way(bucket, fingerprint(hash));
    return way < WAYS ? entry_at(bucket, way) & GHOST_NOTE_MAX : 0;
}

void ghost_note(struct ghost *ghost, block_key_t key, uint32_t note)
{
    uint64_t hash = hash_u64(key);
    uint32_t place = scatter_place(hash, ghost->bucket_count);
    uint64_t bucket = PEEK(ghost->buckets[place]);

    uint32_t way = find_way(bucket, fingerprint(hash));
    if (way < WAYS)
        bucket = low_entries(bucket, way) | bucket >> (way + 1) * ENTRY_BITS << way * ENTRY_BITS;
    else if (note == 0)
        return;
    if (note > 0) {
        uint32_t entry = fingerprint(hash) << GHOST_NOTE_BITS | min_u32(note, GHOST_NOTE_MAX);
        bucket = low_entries(bucket << ENTRY_BITS | entry, WAYS);
    }
    POKE(ghost->buckets[place], bucket);
}
