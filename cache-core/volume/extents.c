#include "cache-core/volume/extents.h"

#include "cache-core/flash/index.h"

enum {
    /* An answer about extents may stop short, and does after this much work. */
    MAX_EXTENT_LOOKUPS = 1 << 18,
    MAX_EXTENT_RUNS = 256,
};

struct extent_walk {
    extent_visitor *visit;
    void *context;
    uint64_t offset; /* reported up to here */
    uint64_t end;    /* of the stretch that the backend was asked about */
    bool stopped;
};

static bool pass_extent_on(void *context, uint64_t offset, uint64_t size_bytes, uint32_t flags)
{
    struct extent_walk *walk = context;

    size_bytes = min_u64(size_bytes, walk->end - offset);
    walk->offset = offset + size_bytes;
    walk->stopped = !walk->visit(walk->context, offset, size_bytes, flags);
    return !walk->stopped && walk->offset < walk->end;
}

static bool is_dirty(struct volume *volume, uint64_t block)
{
    struct entry entry;
    return index_find(volume->cache->index, volume_key(volume, block), &entry) &&
           (entry.flags & ENTRY_DIRTY);
}

/* Where the blocks stop being as dirty, or as clean, as the first. */
static uint64_t find_run_end(struct volume *volume, struct span span, bool dirty, uint32_t *lookups)
{
    uint64_t block = span.first + 1;

    while (block < span.end && *lookups < MAX_EXTENT_LOOKUPS) {
        if (!dirty && !volume->regions[volume_region(volume, block)].dirty) {
            block = volume_region_end(volume, block);
        } else if (is_dirty(volume, block) == dirty) {
            block++;
        } else {
            break;
        }
        ++*lookups;
    }
    return min_u64(block, span.end);
}

/* The cache is asked before the backend: a block that is not dirty then has reached the backend. */
void volume_extents(struct volume *volume, uint64_t size_bytes, uint64_t offset,
                    extent_visitor *visit, void *context)
{
    struct extent_walk walk = {visit, context, offset, offset, false};
    uint64_t end = offset + size_bytes;
    uint32_t lookups = 0;

    for (uint32_t runs = 0; runs < MAX_EXTENT_RUNS && lookups < MAX_EXTENT_LOOKUPS; runs++) {
        struct span span = span_of(end - walk.offset, walk.offset);
        bool dirty = is_dirty(volume, span.first);

        walk.end = min_u64(find_run_end(volume, span, dirty, &lookups) * BLOCK_BYTES, end);
        if (dirty) {
            pass_extent_on(&walk, walk.offset, walk.end - walk.offset, 0);
        } else {
            uint64_t start = walk.offset;
            /* Calling it all data is always right, and lets a client copy what the cache has. */
            if (device_extents(volume->backend.device, walk.end - start, start, pass_extent_on,
                               &walk) &&
                walk.offset == start)
                pass_extent_on(&walk, start, walk.end - start, 0);
        }
        if (walk.stopped || walk.offset < walk.end || walk.offset == end)
            break;
    }
}
