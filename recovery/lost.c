#include "recovery/lost.h"

#include <errno.h>
#include <stdlib.h>

#include "cache-core/flash/block.h"
#include "cache-core/flash/class.h"
#include "cache-core/journal/commit.h"
#include "cache-core/volume/claims.h"
#include "cache-core/volume/drain.h"
#include "cache-core/volume/offline.h"
#include "cache-core/volume/read.h"
#include "common/scratch.h"
#include "common/size.h"
#include "recovery/number-list.h"

/* If a block is still unreadable, the next read of it says so again. */
static void unmark(struct cache *cache, const struct container *container)
{
    for (uint32_t number = 0; number < container_slots(cache, container); number++) {
        struct entry entry = index_get(cache->index, container_slot(cache, container, number));
        if (entry.flags & ENTRY_LOST) {
            entry.flags &= (uint8_t)~ENTRY_LOST;
            block_set(cache, &entry);
        }
    }
}

static member_set find_returned(const struct engine *engine)
{
    const struct topology *topology = &engine->cache->topology;
    member_set returned = 0;

    EACH_MEMBER (member, topology->readable & ~engine->rebuild.seen_members) {
        if (topology->doubt_until_round[member])
            returned |= member_bit(member);
    }
    return returned;
}

void lost_review(struct engine *engine)
{
    struct cache *cache = engine->cache;

    cache_refresh(cache);
    member_set returned = find_returned(engine);
    uint64_t lost = cache->totals.lost;

    engine->rebuild.seen_members = cache->topology.readable;
    LIST_EACH (link, containers_dirty(cache)) {
        const struct container *container = CONTAINER_OF(link, struct container, dirty_link);
        if (!returned)
            break;
        if (container->lost && (layout_members(container->layout) & returned))
            unmark(cache, container);
    }
    if (returned)
        cache->marked_version = 0;
    containers_mark_lost(cache);
    if (cache->totals.lost > lost)
        log_event(
            LOG_LEVEL_ERROR, "data-lost",
            "%s of dirty data has no copy on the SSDs that are left; bring the others back, or "
            "see `larder lost`",
            size_format(cache->totals.lost * BLOCK_BYTES).text);
}

static member_set holders_of_lost_data(const struct cache *cache, const struct container *container)
{
    const struct layout *layout = container->layout;
    uint32_t strips = container_lost_strips(cache, container);
    member_set holders = 0;

    for (uint32_t i = 0; i < layout->strips; i++) {
        if (strips >> i & 1)
            holders |= layout->parity ? layout_members(layout) : layout_strip_members(layout, i);
    }
    return holders;
}

bool lost_depends_on(struct cache *cache, uint32_t member)
{
    if (!cache->totals.lost)
        return false;
    LIST_EACH (link, containers_dirty(cache)) {
        const struct container *container = CONTAINER_OF(link, struct container, dirty_link);
        if (container->lost && (holders_of_lost_data(cache, container) & member_bit(member)))
            return true;
    }
    return false;
}

static bool is_lost_data(void *context, const struct entry *entry)
{
    const struct volume *volume = context;
    return (entry->flags & ENTRY_LOST) && volume_is_data_key(volume, entry->key);
}

/* Gives each lost block's number, with its mask below it. */
static int collect(struct volume *volume, struct number_list *list)
{
    struct cache *cache = volume->cache;
    LOCK_SCOPE(&cache->mutex);

    lost_review(volume->engine);
    LIST_EACH (link, containers_dirty(cache)) {
        const struct container *container = CONTAINER_OF(link, struct container, dirty_link);
        for (uint32_t number = 0; container->lost && number < container_slots(cache, container);
             number++) {
            struct entry entry = index_get(cache->index, container_slot(cache, container, number));
            if ((entry.flags & ENTRY_LIVE) && is_lost_data(volume, &entry) &&
                number_list_add(list, key_block(entry.key) << SECTORS_PER_BLOCK | entry.mask))
                return -ENOMEM;
        }
    }
    return 0;
}

int lost_retry(struct volume *volume, const struct cancel *cancel)
{
    struct number_list list = {0};
    SCRATCH_SCOPE(data, BLOCK_BYTES);
    int err = data.bytes ? collect(volume, &list) : -ENOMEM;

    for (size_t i = 0; i < list.count && !err; i++) {
        uint64_t block = list.items[i] >> SECTORS_PER_BLOCK;
        struct entry entry;

        CLAIM_SCOPE(volume->claims, ((struct span){block, block + 1}), false);
        (void)read_cached_block(volume, block, &entry, data.bytes, NULL);
        err = cache_check_cancel(volume->cache, cancel);
    }
    free(list.items);
    return err;
}

int engine_list_lost(struct volume *volume,
                     void (*visit)(void *context, uint64_t offset, uint64_t size_bytes),
                     void *context)
{
    struct number_list list = {0};
    uint64_t start = 0;
    uint64_t end = 0;

    int err = lost_retry(volume, NULL);
    if (!err)
        err = collect(volume, &list);
    number_list_sort(&list);
    for (size_t i = 0; i < list.count * SECTORS_PER_BLOCK && !err; i++) {
        uint64_t item = list.items[i / SECTORS_PER_BLOCK];
        uint64_t offset =
            (item >> SECTORS_PER_BLOCK) * BLOCK_BYTES + i % SECTORS_PER_BLOCK * SECTOR_BYTES;
        if (!(item >> i % SECTORS_PER_BLOCK & 1) || offset >= volume->device.size_bytes)
            continue;
        if (offset != end) {
            if (end > start)
                visit(context, start, end - start);
            start = offset;
        }
        end = min_u64(offset + SECTOR_BYTES, volume->device.size_bytes);
    }
    if (!err && end > start)
        visit(context, start, end - start);
    free(list.items);
    return err;
}

int engine_accept_lost(struct volume *volume, struct error *error)
{
    struct cache *cache = volume->cache;
    int err = lost_retry(volume, NULL);
    if (err)
        return engine_explain(err, error);

    array_note_change(cache->array);
    LOCK_SCOPE(&cache->mutex);
    lost_review(volume->engine);

    /* An older version that waits in the order must reach the backend before it shows through. */
    if (volume->order && volume->lost_blocks && cache->state == ARRAY_UP) {
        err = drain_dirty(volume, true, NULL);
        if (err)
            return error_set(
                error, EIO,
                "volume \"%s\" is ordered, and cannot be destaged up to the lost blocks: %s",
                volume->record.name, strerror(-err));
    } else if (volume->lost_blocks) {
        blocks_drop_if(cache, is_lost_data, volume);
    }
    if (!commit_all(cache) && cache->state == ARRAY_UP)
        return 0;
    /* With no SSD, the array is left behind once the last volume has accepted its loss. */
    if (cache->totals.lost || !offline_pass_through(cache))
        return 0;
    return error_set(
        error, EIO,
        "no SSD is left, and the loss could not be recorded; check state-dir= and the backends");
}
