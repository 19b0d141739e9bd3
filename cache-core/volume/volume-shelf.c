#include <errno.h>

#include "cache-core/flash/append.h"
#include "cache-core/flash/block.h"
#include "cache-core/flash/class.h"
#include "cache-core/flash/load.h"
#include "cache-core/journal/commit.h"
#include "cache-core/volume/throttle.h"
#include "cache-core/volume/volume-shelf.h"

static struct volume *volume_of(struct shelf *shelf)
{
    return CONTAINER_OF(shelf, struct volume, shelf);
}

static block_key_t page_key(struct shelf *shelf, uint32_t page)
{
    return make_key(volume_of(shelf)->record.id, SPACE_SHELF, page);
}

static int put(struct shelf *shelf, uint32_t page, const void *data)
{
    struct cache *cache = volume_of(shelf)->cache;
    struct new_block block = {.key = page_key(shelf, page),
                              .mask = FULL_MASK,
                              .flags = ENTRY_DIRTY,
                              .tagged_class = TAG_UNSET,
                              .placement = PLACE_HOT,
                              .arrival = ARRIVAL_WRITE_HIT};
    uint8_t room[BLOCK_BYTES];

    array_note_change(cache->array);
    codec_store(cache, block.key, data, room, &block.stored);
    struct append append = {.rule = APPEND_WRITE, .patient = true};
    int err = append_blocks(cache, &append, &block, 1);
    /* Destage needs these pages to make room, so they may have the reserve too. */
    append.reclaiming = true;
    if (err == -ENOSPC)
        err = append_blocks(cache, &append, &block, 1);
    return err ? -ENOSPC : 0;
}

static int get(struct shelf *shelf, uint32_t page, void *data)
{
    struct cache *cache = volume_of(shelf)->cache;
    struct entry entry;
    bool loaded;

    grace_ticket ticket = grace_enter(&cache->grace);
    bool found = index_find(cache->index, page_key(shelf, page), &entry);
    int err = load_blocks(cache, &entry, 1, LOAD_PLAIN, data, &loaded);
    grace_leave(ticket);
    if (!found)
        return -ENOENT;
    return loaded || err ? err : -EIO;
}

static int drop(struct shelf *shelf, uint32_t page)
{
    struct cache *cache = volume_of(shelf)->cache;
    struct entry entry;
    LOCK_SCOPE(&cache->mutex);

    commit_make_room(cache);
    if (index_find(cache->index, page_key(shelf, page), &entry))
        block_drop(cache, entry.slot);
    return cache->state == ARRAY_UP ? 0 : -EIO;
}

static int commit(struct shelf *shelf)
{
    struct cache *cache = volume_of(shelf)->cache;
    LOCK_SCOPE(&cache->mutex);
    return commit_for_client(cache) || cache->state != ARRAY_UP ? -EIO : 0;
}

static void list(struct shelf *shelf, void (*visit)(void *context, uint32_t page), void *context)
{
    const struct volume *volume = volume_of(shelf);
    struct cache *cache = volume->cache;
    LOCK_SCOPE(&cache->mutex);

    LIST_EACH (link, containers_dirty(cache)) {
        const struct container *container = CONTAINER_OF(link, struct container, dirty_link);
        for (uint32_t i = 0;
             container->stream == STREAM_SHELF && i < container_slots(cache, container); i++) {
            struct entry entry = index_get(cache->index, container_slot(cache, container, i));
            if (entry.flags && key_volume(entry.key) == volume->record.id)
                visit(context, (uint32_t)key_block(entry.key));
        }
    }
}

/* All shelves together get two fifths of what may be dirty. */
static uint64_t budget_pages(struct shelf *shelf)
{
    const struct volume *volume = volume_of(shelf);
    struct cache *cache = volume->cache;
    LOCK_SCOPE(&cache->mutex);

    cache_refresh(cache);
    if (cache->state != ARRAY_UP || !topology_ssds(&cache->topology))
        return 0;
    return throttle_dirty_limit(cache) * 2 / 5 / max_u32(cache->delta_volumes, 1);
}

static bool endangered(struct shelf *shelf)
{
    struct cache *cache = volume_of(shelf)->cache;
    LOCK_SCOPE(&cache->mutex);

    cache_refresh(cache);
    return cache->state != ARRAY_UP || cache->limits.underprotected;
}

void volume_shelf_init(struct volume *volume)
{
    volume->shelf = (struct shelf){put, get, drop, commit, list, budget_pages, endangered};
}
