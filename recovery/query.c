/* Where the bytes of a range are: cached, reconstructible, lost, or on the backend alone. */
#include "cache-core/flash/class.h"
#include "cache-core/flash/index.h"
#include "cache-core/volume/volume.h"
#include "recovery/lost.h"

static void query_block(struct cache *cache, const struct entry *entry, uint64_t size_bytes,
                        struct range_status *status)
{
    const struct strip *strip = strip_at(cache, slot_strip(cache, entry->slot));
    const struct container *container = container_at(cache, strip->container);
    member_set readable = cache->topology.sources;

    if (entry->flags & ENTRY_LOST) {
        status->lost_bytes += size_bytes;
        return;
    }
    if (strip->buffer != NO_BUFFER ||
        (layout_strip_members(container->layout, strip->position) & readable))
        status->cached_bytes += size_bytes;
    else if (layout_strip_tolerance(container->layout, strip->position, readable) >= 0)
        status->reconstructible_bytes += size_bytes;
    else
        return;
    status->dirty_bytes += entry->flags & ENTRY_DIRTY ? size_bytes : 0;
    status->class_bytes[container_class(container)] += size_bytes;
}

static uint64_t count_bytes(const struct entry *entry, uint64_t size_bytes, uint64_t offset)
{
    uint64_t count = 0;
    for (uint64_t sector = 0; sector < SECTORS_PER_BLOCK; sector++) {
        uint64_t start = key_block(entry->key) * BLOCK_BYTES + sector * SECTOR_BYTES;
        if (entry->mask >> sector & 1)
            count += minus_u64(min_u64(start + SECTOR_BYTES, offset + size_bytes),
                               max_u64(start, offset));
    }
    return count;
}

void engine_query(struct volume *volume, uint64_t size_bytes, uint64_t offset,
                  struct range_status *status)
{
    struct cache *cache = volume->cache;
    struct span span = span_of(size_bytes, offset);
    LOCK_SCOPE(&cache->mutex);

    *status = (struct range_status){0};
    lost_review(volume->engine);
    for (uint64_t block = span.first; block < span.end;) {
        struct entry entry;
        if (!volume->regions[volume_region(volume, block)].cached) {
            block = volume_region_end(volume, block);
            continue;
        }
        if (index_find(cache->index, volume_key(volume, block), &entry))
            query_block(cache, &entry, count_bytes(&entry, size_bytes, offset), status);
        if (++block % 4096 == 0)
            cache_breathe(cache);
    }
    status->uncached_bytes =
        size_bytes - status->cached_bytes - status->reconstructible_bytes - status->lost_bytes;
}
