#include "cache-core/flash/container-restore.h"

#include <errno.h>
#include <stdlib.h>

#include "cache-core/flash/container-internal.h"
#include "cache-core/journal/commit.h"
#include "redundancy/chunks.h"

void containers_extend(struct cache *cache, uint32_t strip)
{
    struct numbers *numbers = &cache->containers->strip_numbers;
    numbers->end = max_u32(numbers->end, strip + 1);
}

int container_restore(struct cache *cache, container_id_t id, const struct container *fields,
                      const struct layout *layout)
{
    struct containers *all = cache->containers;
    struct container *container = &all->table[id];
    struct layout *published = layout ? layout_publish(layout) : NULL;

    if (layout && !published)
        return -ENOMEM;
    free(container->layout);
    *container = layout ? *fields : (struct container){.state = CONTAINER_FREE};
    container->layout = published;

    all->container_numbers.end = max_u32(all->container_numbers.end, id + 1);
    all->next_serial = max_u64(all->next_serial, container->serial + 1);
    for (uint32_t i = 0; layout && i < layout->strips; i++)
        containers_extend(cache, container->strips[i]);
    return 0;
}

static int claim_parts(struct cache *cache, struct container *container)
{
    chunk_ref chunks[MAX_LAYOUT_CHUNKS];
    size_t count = layout_list_chunks(container->layout, chunks);
    uint32_t seated = 0;

    while (seated < container->layout->strips &&
           !strip_at(cache, container->strips[seated])->in_use)
        seat_strip(cache, container, seated++);
    while (seated == container->layout->strips && count &&
           chunks_claim(cache->array, chunks[count - 1]))
        count--;
    if (seated == container->layout->strips && !count)
        return 0;

    /* The chunks that it has claimed so far are free again after the next start. */
    while (seated)
        strip_at(cache, container->strips[--seated])->in_use = false;
    container_restore(cache, container_id(cache, container), NULL, NULL);
    return -EBADMSG;
}

int containers_finish_restore(struct cache *cache)
{
    struct containers *all = cache->containers;
    int err = 0;

    for (uint32_t id = all->container_numbers.end; id > 0; id--) {
        struct container *container = &all->table[id - 1];
        if (container_in_use(container) && claim_parts(cache, container))
            err = -EBADMSG;
        if (!container_in_use(container))
            give_back_number(&all->container_numbers, id - 1);
    }
    for (uint32_t strip = all->strip_numbers.end; strip > 0; strip--) {
        if (!all->strips[strip - 1].in_use)
            give_back_number(&all->strip_numbers, strip - 1);
    }
    chunks_finish_claims(cache->array);

    /* A stale summary must not pass for that of a container whose serial was never committed. */
    all->next_serial = max_u64(all->next_serial, commit_open_round(cache) << 12);
    return err;
}
