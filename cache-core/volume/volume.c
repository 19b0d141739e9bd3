#include "cache-core/volume/volume.h"

#include <stdlib.h>

#include "cache-core/delta/delta.h"
#include "cache-core/volume/claims.h"
#include "cache-core/volume/order.h"

/* Regions are at least 1 MiB. */
#define MIN_REGION_SHIFT 8U

struct volume *volume_create(struct cache *cache, uint32_t id)
{
    struct volume *volume = calloc(1, sizeof(*volume));
    if (!volume)
        return NULL;

    volume->cache = cache;
    volume->record.id = id;
    volume->options = default_volume_options;
    list_init(&volume->backend.changes);
    list_append(&cache->volume_list, &volume->link);
    cache->volumes[id] = volume;
    cache->volume_count++;

    volume->claims = claims_create(cache->runtime);
    volume->backend_claims = claims_create(cache->runtime);
    if (volume->claims && volume->backend_claims)
        return volume;
    volume_free(volume);
    return NULL;
}

void volume_free(struct volume *volume)
{
    struct cache *cache = volume->cache;

    list_remove(&volume->link);
    cache->volumes[volume->record.id] = NULL;
    cache->volume_count--;
    cache->totals.tags -= volume->tags.count;

    if (volume->delta)
        delta_free(volume->delta);
    order_free(volume->order);
    free(volume->destager.batch);
    free(volume->tags.items);
    free(volume->claims);
    free(volume->backend_claims);
    free(volume);
}

uint8_t volume_region_shift(uint64_t size_bytes)
{
    uint8_t shift = MIN_REGION_SHIFT;
    while (divide_up(size_bytes, BLOCK_BYTES) > (uint64_t)REGIONS << shift)
        shift++;
    return shift;
}

void volume_let_go(struct volume *volume)
{
    if (!--volume->users && !volume->serving)
        cache_announce_progress(volume->cache);
}
