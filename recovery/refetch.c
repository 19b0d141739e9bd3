/* Clean blocks that went with an SSD are fetched again, while their backend has nothing else to do.
 */
#include "cache-core/flash/block.h"
#include "cache-core/flash/class.h"
#include "cache-core/journal/commit.h"
#include "cache-core/volume/backend.h"
#include "cache-core/volume/read.h"
#include "recovery/rebuild.h"
#include "redundancy/chunks.h"

/* Blocks whose backend is busy for this long are given up: reads have brought back the hot ones. */
#define PATIENCE_NS (300 * NS_PER_S)

/* Gives the first run of adjacent clean blocks that cannot be read. */
static struct slot_run find_run(const struct cache *cache, const struct container *container)
{
    uint32_t strips = container_unreadable_strips(cache, container);
    struct slot_run run = {0};

    for (uint32_t number = 0; number < container_slots(cache, container) && !run.count; number++) {
        struct entry entry = index_get(cache->index, container_slot(cache, container, number));
        if (!(strips >> number / cache->geometry.data_rows & 1) || !entry_is_clean(&entry))
            continue;
        /* A summary's rows are empty slots, so the run ends with the strip. */
        for (run.first = entry.slot; run.count < PIECE_BLOCKS; run.count++) {
            struct entry next = index_get(cache->index, run.first + run.count);
            if (!entry_is_clean(&next) || next.key != entry.key + run.count)
                break;
        }
    }
    return run;
}

static bool is_worth_fetching(struct engine *engine, const struct volume *volume, block_key_t key)
{
    struct cache *cache = engine->cache;
    return volume->serving && !volume->destager.failing && key_space(key) == SPACE_DATA &&
           policy_may_wear(cache->policy) &&
           cache_now_ns(cache) < engine->rebuild.refetch_since_ns + PATIENCE_NS &&
           chunks_spare(cache->array, topology_ssds(&cache->topology), cache->limits.low_chunks);
}

static void drop_clean(struct cache *cache, const struct container *container, uint64_t serial,
                       struct slot_run run)
{
    for (slot_t slot = run.first; slot < run.first + run.count; slot++) {
        commit_make_room(cache);
        struct entry entry = index_get(cache->index, slot);
        if (container_in_use(container) && container->serial == serial && entry_is_clean(&entry))
            block_drop(cache, slot);
    }
}

bool refetch_step(struct engine *engine, struct container *container)
{
    struct cache *cache = engine->cache;
    struct rebuild *rebuild = &engine->rebuild;
    struct slot_run run = find_run(cache, container);
    block_key_t key = index_get(cache->index, run.first).key;
    struct volume *volume = cache->volumes[key_volume(key)];
    uint64_t serial = container->serial;
    uint64_t offset = key_block(key) * BLOCK_BYTES;

    if (!rebuild->refetch_since_ns)
        rebuild->refetch_since_ns = cache_now_ns(cache);
    if (is_worth_fetching(engine, volume, key) && offset < volume->device.size_bytes) {
        if (!rebuild->waiters && !backend_is_idle(volume, cache_now_ns(cache)))
            return false;
        uint64_t size_bytes = min_u64(run.count * BLOCK_BYTES, volume->device.size_bytes - offset);
        volume->users++;
        cache_unlock(cache);
        int err = volume_fetch(volume, size_bytes, offset, true);
        cache_lock(cache);
        volume_let_go(volume);
        /* A backend that fails is not asked for the rest. */
        if (err)
            rebuild->refetch_since_ns = cache_now_ns(cache) - PATIENCE_NS;
        else
            rebuild->rebuilt_bytes[CLASS_COLD] += size_bytes;
    }
    drop_clean(cache, container, serial, run);
    return true;
}
