#include "cache-core/flash/container.h"

#include <errno.h>
#include <stdlib.h>

#include "cache-core/flash/container-internal.h"
#include "cache-core/flash/exposure.h"
#include "cache-core/flash/index.h"
#include "cache-core/journal/commit.h"
#include "cache-core/journal/record.h"
#include "cache-core/tag.h"
#include "common/sparse.h"
#include "redundancy/chunks.h"

const struct stream_kind stream_kinds[STREAM_COUNT] = {
    [STREAM_CLEAN_COLD] = {TAG_UNSET, false, false},
    [STREAM_CLEAN_HOT] = {TAG_UNSET, false, true},
    [STREAM_DIRTY_COLD] = {TAG_UNSET, true, false},
    [STREAM_DIRTY_HOT] = {TAG_UNSET, true, true},
    [STREAM_SHELF] = {TAG_UNSET, true, false},
    [STREAM_TAGGED_0] = {CLASS_METADATA, true, true},
    [STREAM_TAGGED_1] = {CLASS_DIRTY, true, true},
    [STREAM_TAGGED_2] = {CLASS_HOT, false, true},
    [STREAM_TAGGED_2_DIRTY] = {CLASS_HOT, true, true},
    [STREAM_TAGGED_3] = {CLASS_COLD, false, false},
    [STREAM_TAGGED_3_DIRTY] = {CLASS_COLD, true, false},
};

struct containers *containers_create(const struct geometry *geometry)
{
    struct containers *all = calloc(1, sizeof(*all));
    if (!all)
        return NULL;

    all->limit = geometry->strip_limit;
    all->table = sparse_alloc(all->limit * sizeof(struct container));
    all->strips = sparse_alloc(all->limit * sizeof(struct strip));
    all->container_numbers.spare = sparse_alloc(all->limit * sizeof(uint32_t));
    all->strip_numbers.spare = sparse_alloc(all->limit * sizeof(uint32_t));
    all->next_serial = 1;
    all->first_changed = NO_CONTAINER;
    all->retirees_end = &all->retirees;
    list_init(&all->dirty);
    if (all->table && all->strips && all->container_numbers.spare && all->strip_numbers.spare)
        return all;
    containers_free(all);
    return NULL;
}

void containers_free(struct containers *all)
{
    if (!all)
        return;
    for (uint32_t id = 0; id < all->container_numbers.end; id++) {
        if (container_in_use(&all->table[id]))
            free(all->table[id].layout);
    }
    while (all->retirees) {
        struct retiree *retiree = all->retirees;
        all->retirees = retiree->next;
        free(retiree->layout);
        free(retiree);
    }
    sparse_free(all->table, all->limit * sizeof(struct container));
    sparse_free(all->strips, all->limit * sizeof(struct strip));
    sparse_free(all->container_numbers.spare, all->limit * sizeof(uint32_t));
    sparse_free(all->strip_numbers.spare, all->limit * sizeof(uint32_t));
    free(all);
}

static bool has_number(const struct containers *all, const struct numbers *numbers)
{
    return numbers->spare_count || numbers->end < all->limit;
}

static uint32_t take_number(struct numbers *numbers)
{
    return numbers->spare_count ? numbers->spare[--numbers->spare_count] : numbers->end++;
}

struct container *container_at(const struct cache *cache, container_id_t id)
{
    return &cache->containers->table[id];
}

struct strip *strip_at(const struct cache *cache, uint32_t strip)
{
    return &cache->containers->strips[strip];
}

container_id_t container_id(const struct cache *cache, const struct container *container)
{
    return (container_id_t)(container - cache->containers->table);
}

uint32_t containers_end(const struct cache *cache)
{
    return cache->containers->container_numbers.end;
}

uint32_t strips_end(const struct cache *cache)
{
    return cache->containers->strip_numbers.end;
}

struct list *containers_dirty(const struct cache *cache)
{
    return &cache->containers->dirty;
}

uint64_t containers_next_serial(const struct cache *cache)
{
    return cache->containers->next_serial;
}

bool container_is_available(const struct cache *cache, const struct container *container)
{
    return container->state == CONTAINER_SEALED && !container->busy &&
           container->sealed_round <= commit_durable_round(cache);
}

void container_take(struct container *container)
{
    container->busy = true;
}

void container_let_go(struct cache *cache, struct container *container)
{
    container->busy = false;
    container_note_change(cache, container);
    cache_announce_progress(cache);
}

uint32_t container_live_strips(const struct cache *cache, const struct container *container)
{
    uint32_t live = 0;
    for (uint32_t i = 0; i < container->layout->strips; i++) {
        for (uint32_t row = 0; row < cache->geometry.data_rows && !(live >> i & 1); row++) {
            if (index_get(cache->index, make_slot(cache, container->strips[i], row)).flags)
                live |= 1U << i;
        }
    }
    return live;
}

struct container *container_open(struct cache *cache, enum stream stream,
                                 const struct layout *draft)
{
    struct containers *all = cache->containers;
    if (!has_number(all, &all->container_numbers) || !has_number(all, &all->strip_numbers))
        return NULL;
    struct layout *layout = layout_publish(draft);
    if (!layout)
        return NULL;

    struct container *container = &all->table[take_number(&all->container_numbers)];
    /* It may still be on the list of changed containers from its last use. */
    *container = (struct container){
        .layout = layout,
        .serial = all->next_serial++,
        .next_changed = container->next_changed,
        .strips = {take_number(&all->strip_numbers)},
        .state = CONTAINER_OPEN,
        .stream = (uint8_t)stream,
        .changed = container->changed,
    };
    seat_strip(cache, container, 0);
    return container;
}

/* Queues the container's present layout, and those of its chunks that `kept` does not have. */
static int retire_layout(struct cache *cache, struct container *container,
                         const struct layout *kept)
{
    chunk_ref chunks[MAX_LAYOUT_CHUNKS];
    size_t count = layout_list_chunks(container->layout, chunks);
    struct retiree *retiree = malloc(sizeof(*retiree) + count * sizeof(chunk_ref));
    if (!retiree)
        return -ENOMEM;

    *retiree = (struct retiree){
        .round = commit_open_round(cache),
        .grace_period = grace_now(&cache->grace),
        .layout = container->layout,
        .container = kept ? NULL : container,
    };
    for (size_t i = 0; i < count; i++) {
        if (!kept || !layout_has_chunk(kept, chunks[i])) {
            retiree->chunks[retiree->chunk_count++] = chunks[i];
            chunks_retire(cache->array, chunks[i]);
        }
    }
    *cache->containers->retirees_end = retiree;
    cache->containers->retirees_end = &retiree->next;
    return 0;
}

int container_set_layout(struct cache *cache, struct container *container,
                         const struct layout *draft)
{
    struct containers *all = cache->containers;
    uint32_t strips = container->layout->strips;

    if (draft->strips > strips && !has_number(all, &all->strip_numbers))
        return -ENOSPC;
    struct layout *layout = layout_publish(draft);
    if (!layout || retire_layout(cache, container, draft)) {
        free(layout);
        return -ENOMEM;
    }
    uint32_t dirty_strips = container->dirty ? container_live_strips(cache, container) : 0;
    for (; dirty_strips; dirty_strips &= dirty_strips - 1)
        exposure_note(cache, container, (uint32_t)__builtin_ctz(dirty_strips));
    if (draft->strips > strips) {
        container->strips[strips] = take_number(&all->strip_numbers);
        seat_strip(cache, container, strips);
    }
    container->layout = layout;
    return 0;
}

int container_retire(struct cache *cache, struct container *container)
{
    int err = retire_layout(cache, container, NULL);
    if (err)
        return err;
    container->state = CONTAINER_RETIRED;
    record_free(cache, container_id(cache, container));
    policy_freed(cache->policy, container_id(cache, container));
    return 0;
}

void container_announce(struct cache *cache, const struct container *container)
{
    struct slot_run runs[MAX_STRIPS];
    for (uint32_t i = 0; i < container->layout->strips; i++)
        runs[i] =
            (struct slot_run){make_slot(cache, container->strips[i], 0), cache->geometry.data_rows};
    policy_sealed(cache->policy, container_id(cache, container), runs, container->layout->strips,
                  stream_kinds[container->stream].hot);
}

static void release(struct cache *cache, struct retiree *retiree)
{
    struct containers *all = cache->containers;
    struct container *container = retiree->container;

    for (size_t i = 0; i < retiree->chunk_count; i++)
        chunks_free_retired(cache->array, retiree->chunks[i]);
    if (container) {
        for (uint32_t i = 0; i < retiree->layout->strips; i++) {
            all->strips[container->strips[i]].in_use = false;
            give_back_number(&all->strip_numbers, container->strips[i]);
        }
        container->state = CONTAINER_FREE;
        give_back_number(&all->container_numbers, container_id(cache, container));
    }
    free(retiree->layout);
    free(retiree);
}

uint64_t containers_collect(struct cache *cache)
{
    struct containers *all = cache->containers;

    while (all->retirees && all->retirees->round <= commit_durable_round(cache) &&
           grace_passed(&cache->grace, all->retirees->grace_period)) {
        struct retiree *retiree = all->retirees;
        all->retirees = retiree->next;
        release(cache, retiree);
    }
    if (!all->retirees)
        all->retirees_end = &all->retirees;

    for (const struct retiree *retiree = all->retirees; retiree; retiree = retiree->next) {
        if (retiree->chunk_count)
            return retiree->round;
    }
    return 0;
}

void container_note_change(struct cache *cache, struct container *container)
{
    if (container->changed)
        return;
    container->changed = true;
    container->next_changed = cache->containers->first_changed;
    cache->containers->first_changed = container_id(cache, container);
}

struct container *containers_take_changed(struct cache *cache)
{
    struct containers *all = cache->containers;

    for (container_id_t *link = &all->first_changed; *link != NO_CONTAINER;) {
        struct container *container = &all->table[*link];
        if (container->state != CONTAINER_SEALED ||
            container->sealed_round <= commit_durable_round(cache)) {
            *link = container->next_changed;
            container->changed = false;
            return container;
        }
        link = &container->next_changed;
    }
    return NULL;
}
