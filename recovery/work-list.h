/* Lists of containers for the repair job. Calls are locked. */
#pragma once

#include "cache-core/flash/container.h"
#include "recovery/engine-internal.h"

struct work_item {
    uint64_t rank; /* lowest first */
    uint64_t serial;
    container_id_t id;
};

/* Empties the list, and makes room for an item for each container that there is now. */
int work_list_reset(struct work_list *list, uint32_t capacity);
void work_list_add(struct work_list *list, const struct cache *cache,
                   const struct container *container, uint64_t rank);
/* May wait. */
void work_list_sort(struct work_list *list, struct cache *cache);
/* The container of an item, or NULL if that is gone. */
struct container *work_item_container(const struct cache *cache, const struct work_item *item);

/* Reads per block, as a rank: the hottest is the lowest. It is below 2^48. */
uint64_t heat_rank(const struct cache *cache, const struct container *container);

/* May wait. Calls `visit` for each container in use below `end`, letting others in now and then. */
void containers_visit(struct cache *cache, uint32_t end,
                      void (*visit)(void *context, struct container *container), void *context);
