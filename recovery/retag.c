#include "recovery/retag.h"

#include <errno.h>
#include <stdlib.h>

#include "cache-core/flash/block.h"
#include "cache-core/flash/move.h"
#include "cache-core/journal/commit.h"
#include "cache-core/journal/record.h"
#include "cache-core/journal/snapshot.h"
#include "cache-core/volume/backend.h"
#include "cache-core/volume/read.h"
#include "cache-core/volume/tags.h"
#include "recovery/engine-internal.h"

static void follow_flags(void *context, const struct entry *entry)
{
    struct volume *volume = context;
    if (!volume_is_data_key(volume, entry->key))
        return;

    const struct tag *tag = tags_on(volume->cache, entry->key);
    uint8_t flags = tag ? tag->flags : 0;
    if (!(flags & TAG_PIN) != !(entry->flags & ENTRY_PINNED)) {
        struct entry changed = *entry;
        changed.flags ^= ENTRY_PINNED;
        block_set(volume->cache, &changed);
    }
    if ((flags & TAG_NEVER_CACHE) && entry_is_clean(entry))
        block_drop(volume->cache, entry->slot);
}

void retag_mark(struct volume *volume, uint8_t fetch_flags)
{
    struct cache *cache = volume->cache;
    uint8_t flags = 0;

    for (uint32_t i = 0; i < volume->tags.count; i++)
        flags |= volume->tags.items[i].flags;
    volume->prefetch_flags = flags & fetch_flags;
    volume->prefetch_offset = 0;
    volume->prefetch_budget_bytes = cache->limits.capacity_blocks / 2 * BLOCK_BYTES;
    volume->ignores_clean = volume->options.mode == MODE_PASSTHROUGH && !volume->tags.count;
    if (volume->cached_blocks &&
        ((flags & (TAG_PIN | TAG_NEVER_CACHE)) || (cache->totals.pinned && volume->serving)))
        blocks_visit(cache, follow_flags, volume);
}

bool retag_prefetch_step(struct volume *volume)
{
    struct cache *cache = volume->cache;

    if (!volume->prefetch_flags || volume->prefetching ||
        !backend_is_idle(volume, cache_now_ns(cache)))
        return false;
    const struct tag *tag = tags_next(volume, volume->prefetch_offset);
    while (tag && !(tag->flags & volume->prefetch_flags))
        tag = tag + 1 < volume->tags.items + volume->tags.count ? tag + 1 : NULL;

    uint64_t offset = tag ? max_u64(tag->offset, volume->prefetch_offset) : UINT64_MAX;
    if (offset >= volume->device.size_bytes || !volume->prefetch_budget_bytes) {
        volume->prefetch_flags = 0;
        return false;
    }
    uint64_t size_bytes = piece_bytes(
        min_u64(tag->offset + tag->size_bytes, volume->device.size_bytes) - offset, offset);
    volume->prefetch_offset = offset + size_bytes;
    volume->prefetch_budget_bytes = minus_u64(volume->prefetch_budget_bytes, size_bytes);

    volume->prefetching = true;
    cache_unlock(cache);
    int err = volume_fetch(volume, size_bytes, offset, false);
    cache_lock(cache);
    volume->prefetching = false;
    if (err)
        volume->prefetch_flags = 0;
    return true;
}

static enum placement choose_misplaced(void *context, const struct entry *entry)
{
    const struct volume *volume = context;
    const struct cache *cache = volume->cache;

    if (!volume_is_data_key(volume, entry->key) || (entry->flags & ENTRY_LOST) ||
        tags_class_of(cache, entry->key) ==
            stream_kinds[slot_container(cache, entry->slot)->stream].tagged_class)
        return PLACE_NOWHERE;
    return PLACE_HOT;
}

/* Blocks that find no room stay where they are, with the protection that they had. */
static int move_to_classes(struct volume *volume)
{
    struct cache *cache = volume->cache;

    int err = engine_seal_all(cache);
    for (container_id_t id = 0; id < containers_end(cache) && !err; id++) {
        struct container *container = container_at(cache, id);
        while (container->busy)
            cache_await_progress(cache, 10 * NS_PER_MS);
        if (!container_is_available(cache, container))
            continue;
        container_take(container);
        (void)move_blocks(cache, container, false, choose_misplaced, volume);
        container_let_go(cache, container);
        if (id % 16 == 15)
            cache_breathe(cache);
        err = cache_check_cancel(cache, NULL);
    }
    return err ? err : engine_seal_all(cache);
}

static bool names_a_class(const struct tag_list *list)
{
    for (uint32_t i = 0; i < list->count; i++) {
        if (list->items[i].data_class != TAG_UNSET)
            return true;
    }
    return false;
}

static int replace_tags(struct volume *volume, struct tag_list *list, struct error *error)
{
    struct cache *cache = volume->cache;
    uint64_t room = snapshot_fixed_room_bytes(cache) / TAG_RECORD_BYTES / 2 + volume->tags.count;

    if (cache->state != ARRAY_UP)
        return engine_explain(-ENODEV, error);
    if (list->count > min_u64(room, MAX_TAGS))
        return error_set(error, ENOSPC,
                         "the journal has room for %llu tagged ranges, not %u; tag fewer, run "
                         "`larder drain`, or format with a larger --journal-size",
                         (unsigned long long)min_u64(room, MAX_TAGS), list->count);

    struct tag_list old = volume->tags;
    bool classes_matter = names_a_class(&old) || names_a_class(list);
    cache->totals.tags += (uint64_t)list->count - old.count;
    volume->tags = *list;
    *list = old;

    int err = snapshot_tags(cache, volume);
    retag_mark(volume, TAG_PIN | TAG_PREFETCH);
    if (!err && classes_matter && volume->cached_blocks)
        err = move_to_classes(volume);
    return engine_explain(err, error);
}

int engine_tag(struct volume *volume, const struct tag *tags, size_t count,
               uint32_t replace_sources, struct error *error)
{
    struct cache *cache = volume->cache;
    struct tag_list list;

    if (count > MAX_TAGS)
        return error_set(error, E2BIG, "at most %d ranges can be tagged", MAX_TAGS);
    for (size_t i = 0; i < count; i++) {
        if (!tag_is_valid(&tags[i]))
            return error_set(error, EINVAL,
                             "a tag takes a class from 0 to 3, and any mode but ordered, which is "
                             "for whole volumes");
        if (tags[i].offset >= volume->device.size_bytes)
            return error_set(error, ERANGE, "offset %llu lies beyond the end of volume \"%s\"",
                             (unsigned long long)tags[i].offset, volume->record.name);
    }

    LOCK_SCOPE(&cache->mutex);
    engine_begin_admin(volume->engine);
    struct tag_list old = volume->tags;
    cache_unlock(cache);
    int err = tags_overlay(&old, tags, count, replace_sources, volume->device.size_bytes, &list);
    cache_lock(cache);
    err = err ? engine_explain(err, error) : replace_tags(volume, &list, error);
    free(list.items);
    engine_end_admin(volume->engine);
    return err;
}

int engine_list_tags(struct volume *volume, struct tag **tags, size_t *count)
{
    LOCK_SCOPE(&volume->cache->mutex);

    *count = volume->tags.count;
    *tags = calloc(*count + 1, sizeof(**tags));
    if (*tags && *count)
        memcpy(*tags, volume->tags.items, *count * sizeof(**tags));
    return *tags ? 0 : -ENOMEM;
}
