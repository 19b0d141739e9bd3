#include "cache-core/volume/route.h"

#include "cache-core/flash/index.h"
#include "cache-core/volume/tags.h"

/* The policy hears how full the cache is at least this often, even if it admits nothing. */
#define BLOCKS_PER_UPDATE 256U

static void apply_tag(struct route *route, const struct tag *tag)
{
    if (tag->mode != TAG_UNSET)
        route->mode = tag->mode;
    if (tag->flags & TAG_NEVER_CACHE)
        route->mode = MODE_PASSTHROUGH;
    if (tag->write_allocate != TAG_UNSET)
        route->write_allocate = tag->write_allocate;
    route->tagged_class = tag->data_class;
    route->entry_flags = tag->flags & TAG_PIN ? ENTRY_PINNED : 0;
    route->wanted = tag->data_class < CLASS_COLD || (tag->flags & TAG_PIN);
}

struct route route_request(struct volume *volume, uint64_t size_bytes, uint64_t offset)
{
    struct cache *cache = volume->cache;
    const struct tag *tag = tags_next(volume, offset);
    struct route route = {
        .size_bytes = size_bytes,
        .mode = volume->options.mode,
        .write_allocate = volume->options.write_allocate,
        .held = volume->held,
        .tagged_class = TAG_UNSET,
        .backend_failures = volume->backend.failures,
    };

    if (tag) {
        uint64_t edge = tag->offset > offset ? tag->offset : tag->offset + tag->size_bytes;
        route.size_bytes = min_u64(size_bytes, edge - offset);
        if (tag->offset <= offset)
            apply_tag(&route, tag);
    }
    cache_refresh(cache);
    if (cache->limits.write_through && route_writes_back(&route))
        route.mode = MODE_WRITETHROUGH;
    if (cache->state != ARRAY_UP || !topology_ssds(&cache->topology))
        route.mode = MODE_PASSTHROUGH;

    cache->routed_blocks += divide_up(route.size_bytes, BLOCK_BYTES);
    if (cache->routed_blocks >= BLOCKS_PER_UPDATE) {
        cache->routed_blocks = 0;
        cache_update_policy(cache);
    }
    return route;
}
