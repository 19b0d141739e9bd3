#include "recovery/work-list.h"

#include <errno.h>
#include <stdlib.h>

#include "common/sort.h"

int work_list_reset(struct work_list *list, uint32_t capacity)
{
    free(list->items);
    *list = (struct work_list){.items = malloc((capacity + 1) * sizeof(struct work_item))};
    return list->items ? 0 : -ENOMEM;
}

void work_list_add(struct work_list *list, const struct cache *cache,
                   const struct container *container, uint64_t rank)
{
    list->items[list->count++] =
        (struct work_item){rank, container->serial, container_id(cache, container)};
}

void work_list_sort(struct work_list *list, struct cache *cache)
{
    struct work_item *items = list->items;
    uint32_t count = list->count;

    cache_unlock(cache);
    qsort(items, count, sizeof(*items), compare_leading_u64);
    cache_lock(cache);
}

struct container *work_item_container(const struct cache *cache, const struct work_item *item)
{
    struct container *container = container_at(cache, item->id);
    return container_in_use(container) && container->serial == item->serial ? container : NULL;
}

uint64_t heat_rank(const struct cache *cache, const struct container *container)
{
    return (UINT64_C(1) << 48) - 1 -
           ((uint64_t)container->reads << 12) / container_slots(cache, container);
}

void containers_visit(struct cache *cache, uint32_t end,
                      void (*visit)(void *context, struct container *container), void *context)
{
    for (container_id_t id = 0; id < end; id++) {
        if (container_in_use(container_at(cache, id)))
            visit(context, container_at(cache, id));
        if (id % 256 == 255)
            cache_breathe(cache);
    }
}
