#include "cache-core/flash/move.h"

#include <errno.h>

#include "cache-core/flash/append.h"
#include "cache-core/flash/codec.h"
#include "cache-core/flash/load.h"
#include "cache-core/volume/tags.h"
#include "common/scratch.h"

enum {
    BATCH_BLOCKS = 64
};

struct batch {
    struct entry entries[BATCH_BLOCKS];
    struct new_block blocks[BATCH_BLOCKS];
    uint32_t count;
    member_set members; /* of their container */
};

static void add_block(struct cache *cache, struct batch *batch, const struct entry *entry,
                      enum placement placement)
{
    struct new_block *block = &batch->blocks[batch->count];

    batch->entries[batch->count++] = *entry;
    *block = (struct new_block){
        .key = entry->key,
        .stored.check = entry->check,
        .tagged_class = tags_class_of(cache, entry->key),
        .placement = placement,
        .arrival = ARRIVAL_COPY_FORWARD,
        .seen = entry->slot,
    };
    if (cache->cipher)
        block->stored.seal = *index_seal(cache->index, entry->slot);
}

static bool may_return(struct array *array, member_set members)
{
    struct topology topology;

    array_topology(array, &topology);
    EACH_MEMBER (member, members & topology.readable) {
        if (!array_answers(array, member))
            return true;
    }
    return (members & (topology.out | topology.leaving)) != 0;
}

/* Moving a dirty block that cannot be read gives it up for good. So it must fail twice, and each
 * time every member that may have it must be there afterwards. Returns -EIO if one is not. */
static int load_batch(struct cache *cache, struct batch *batch, uint8_t *data, bool *loaded)
{
    for (uint32_t attempt = 0; attempt < 2; attempt++) {
        bool any_lost = false;

        int err = load_blocks(cache, batch->entries, batch->count, LOAD_STORED, data, loaded);
        if (err)
            return err;
        for (uint32_t i = 0; i < batch->count; i++) {
            if (!loaded[i] && (batch->entries[i].flags & ENTRY_DIRTY)) {
                batch->entries[i].flags |= ENTRY_LOST;
                any_lost = true;
            }
        }
        if (!any_lost)
            break;
        if (may_return(cache->array, batch->members))
            return -EIO;
    }
    return 0;
}

static int move_batch(struct cache *cache, struct batch *batch, bool reclaiming)
{
    SCRATCH_SCOPE(data, BATCH_BLOCKS * BLOCK_BYTES);
    bool loaded[BATCH_BLOCKS];
    struct append append = {.rule = APPEND_MOVE, .reclaiming = reclaiming};
    if (!data.bytes)
        return -ENOMEM;

    int err = load_batch(cache, batch, data.bytes, loaded);
    if (err)
        return err;
    for (uint32_t i = 0; i < batch->count; i++) {
        bool dirty = batch->entries[i].flags & ENTRY_DIRTY;
        uint8_t *bytes = data.bytes + i * BLOCK_BYTES;

        if (!loaded[i] && !dirty)
            continue;
        if (!loaded[i])
            codec_spoil(cache, &batch->entries[i], bytes);
        batch->blocks[i].spoiled = !loaded[i];
        batch->blocks[i].stored.bytes = bytes;
        err = append_blocks(cache, &append, &batch->blocks[i], 1);
        if (err && dirty)
            return err;
    }
    return 0;
}

int move_blocks(struct cache *cache, struct container *container, bool reclaiming,
                move_chooser *choose, void *context)
{
    struct batch batch;
    int err = 0;

    for (uint32_t number = 0; number < container_slots(cache, container) && !err;) {
        batch.count = 0;
        for (; number < container_slots(cache, container) && batch.count < BATCH_BLOCKS; number++) {
            struct entry entry = index_get(cache->index, container_slot(cache, container, number));
            enum placement placement = entry.flags ? choose(context, &entry) : PLACE_NOWHERE;
            if (placement != PLACE_NOWHERE)
                add_block(cache, &batch, &entry, placement);
        }
        if (!batch.count)
            break;

        batch.members = layout_members(container->layout);
        cache_unlock(cache);
        err = move_batch(cache, &batch, reclaiming);
        cache_lock(cache);
    }
    return err;
}
