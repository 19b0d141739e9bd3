/* Choosing class 2: the clean containers with the most reads per byte, as many as the budget for
 * their parity allows. The threshold is wherever that budget runs out. */
#include "cache-core/flash/class.h"
#include "cache-core/journal/commit.h"
#include "cache-core/journal/record.h"
#include "cache-core/tag.h"
#include "recovery/rebuild.h"
#include "recovery/restore.h"
#include "recovery/work-list.h"

#define PLAN_NS (250 * NS_PER_MS)
#define RETRY_NS (2 * NS_PER_S)
#define RETRY_FOR_NS (10 * NS_PER_S) /* after the last request */
#define PLAN_NS_PER_CONTAINER (100 * NS_PER_US)

enum {
    /* A container is not worth the writes until it has had a read for every so many blocks. */
    BLOCKS_PER_READ = 4,
    /* Counts are halved once they add up to so many reads of the whole cache. */
    DECAY_CACHEFULS = 8,
};

struct ranking {
    struct engine *engine;
    uint64_t used_chunks;
    uint64_t reads;
};

/* The chunks that class 2 takes beyond class 3. */
static uint32_t cost_chunks(const struct cache *cache, const struct container *container)
{
    uint32_t strips = container->layout->strips;
    struct protection hot = class_protection(cache, CLASS_HOT, strips);
    struct protection cold = class_protection(cache, CLASS_COLD, strips);
    return (uint32_t)minus_u64((uint64_t)hot.copies * strips + hot.parity,
                               (uint64_t)cold.copies * strips + cold.parity);
}

static bool is_eligible(const struct cache *cache, const struct container *container)
{
    return container_is_available(cache, container) && container->occupied && !container->dirty &&
           stream_kinds[container->stream].tagged_class == TAG_UNSET;
}

static void count_container(void *context, struct container *container)
{
    struct ranking *ranking = context;
    struct cache *cache = ranking->engine->cache;

    ranking->reads += container->reads;
    if (container_class(container) == CLASS_HOT)
        ranking->used_chunks += cost_chunks(cache, container);
    if (is_eligible(cache, container) &&
        (container->hot ||
         (uint64_t)container->reads * BLOCKS_PER_READ >= container_slots(cache, container)))
        work_list_add(&ranking->engine->heat.promotions, cache, container,
                      heat_rank(cache, container));
}

static void decay(void *context, struct container *container)
{
    (void)context;
    container->reads = container->reads / 2;
}

/* Demotes the coldest hot container at or before `*cursor`, unless it has two thirds of the reads
 * per block of `rival`: swapping equals would only cost writes. Returns false if there is none. */
static bool demote_one(struct ranking *ranking, uint32_t *cursor, const struct container *rival)
{
    struct cache *cache = ranking->engine->cache;
    const struct work_list *list = &ranking->engine->heat.promotions;

    for (; *cursor > 0; --*cursor) {
        commit_make_room(cache);
        struct container *container = work_item_container(cache, &list->items[*cursor - 1]);
        if (!container || !container->hot || !is_eligible(cache, container))
            continue;
        if (rival && 3 * (uint64_t)container->reads * rival->layout->strips >=
                         2 * (uint64_t)rival->reads * container->layout->strips)
            return false;
        ranking->used_chunks = minus_u64(ranking->used_chunks, cost_chunks(cache, container));
        container->hot = false;
        record_place(cache, container, false);
        container_note_change(cache, container);
        return true;
    }
    return false;
}

/* Leaves in the list the containers to promote. */
static void plan(struct engine *engine)
{
    struct cache *cache = engine->cache;
    struct work_list *list = &engine->heat.promotions;
    struct ranking ranking = {.engine = engine};
    uint32_t end = containers_end(cache);

    if (work_list_reset(list, end))
        return;
    containers_visit(cache, end, count_container, &ranking);
    work_list_sort(list, cache);

    uint32_t cursor = list->count;
    uint32_t chosen = 0;
    while (ranking.used_chunks > cache->limits.parity_chunks && demote_one(&ranking, &cursor, NULL))
        continue;
    for (uint32_t i = 0; i < cursor && policy_may_wear(cache->policy); i++) {
        struct container *container = work_item_container(cache, &list->items[i]);
        uint32_t cost = container && !container->hot ? cost_chunks(cache, container) : 0;
        while (cost && ranking.used_chunks + cost > cache->limits.parity_chunks &&
               work_item_container(cache, &list->items[i]) &&
               demote_one(&ranking, &cursor, container))
            continue;
        if (ranking.used_chunks + cost > cache->limits.parity_chunks)
            break;
        ranking.used_chunks += cost;
        if (cost)
            list->items[chosen++] = list->items[i];
    }
    list->count = chosen;
    containers_settle(cache);
    if (ranking.reads > DECAY_CACHEFULS * cache->limits.capacity_blocks)
        containers_visit(cache, end, decay, NULL);
}

/* Only a request, or something that the journal records, can change which containers qualify. */
static bool plan_is_due(const struct engine *engine)
{
    const struct cache *cache = engine->cache;
    const struct heat *heat = &engine->heat;

    if (heat->planned_request_ns == cache->last_request_ns &&
        heat->planned_changes == commit_changes(cache) &&
        heat->planned_chunks == cache->limits.parity_chunks)
        return false;
    return cache_now_ns(cache) >=
           heat->planned_ns + max_u64(PLAN_NS, containers_end(cache) * PLAN_NS_PER_CONTAINER);
}

bool heat_step(struct engine *engine)
{
    struct cache *cache = engine->cache;
    struct heat *heat = &engine->heat;
    struct work_list *list = &heat->promotions;

    if (list->next < list->count) {
        struct container *container = work_item_container(cache, &list->items[list->next++]);
        if (container && is_eligible(cache, container) &&
            !container_unreadable_strips(cache, container) &&
            restore_container(cache, container,
                              &(struct restore_request){.reshape = true, .promote = true})) {
            list->next = list->count;
            heat->planned_ns = cache_now_ns(cache) + RETRY_NS;
            if (cache_now_ns(cache) < cache->last_request_ns + RETRY_FOR_NS)
                heat->planned_request_ns = 0;
        }
        return true;
    }
    if (!plan_is_due(engine))
        return false;

    heat->planned_request_ns = cache->last_request_ns;
    heat->planned_changes = commit_changes(cache);
    heat->planned_chunks = cache->limits.parity_chunks;
    plan(engine);
    heat->planned_ns = cache_now_ns(cache);
    return list->count > 0;
}
