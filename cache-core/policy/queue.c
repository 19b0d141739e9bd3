#include "cache-core/policy/queue.h"

#include <errno.h>

#include "common/sparse.h"

/* Two arrays side by side: a binary heap that starts at 1, and each container's place in it. */
struct queue_cell {
    uint64_t time;
    container_id_t container;
    uint32_t place_of_container; /* 0: absent */
};

static size_t cells_bytes(const struct queue *queue)
{
    return ((size_t)queue->container_limit + 1) * sizeof(struct queue_cell);
}

int queue_init(struct queue *queue, uint32_t container_limit)
{
    *queue = (struct queue){.container_limit = container_limit};
    queue->cells = sparse_alloc(cells_bytes(queue));
    return queue->cells ? 0 : -ENOMEM;
}

void queue_destroy(struct queue *queue)
{
    sparse_free(queue->cells, cells_bytes(queue));
}

static void set_place(struct queue *queue, uint32_t place, container_id_t container, uint64_t time)
{
    queue->cells[place].time = time;
    queue->cells[place].container = container;
    queue->cells[container].place_of_container = place;
}

static void settle(struct queue *queue, uint32_t place, container_id_t container, uint64_t time)
{
    const struct queue_cell *cells = queue->cells;
    for (; place > 1 && cells[place / 2].time > time; place /= 2)
        set_place(queue, place, cells[place / 2].container, cells[place / 2].time);

    while (place <= queue->length / 2) {
        uint32_t child = place * 2;
        if (child < queue->length && cells[child + 1].time < cells[child].time)
            child++;
        if (cells[child].time >= time)
            break;
        set_place(queue, place, cells[child].container, cells[child].time);
        place = child;
    }
    set_place(queue, place, container, time);
}

void queue_put(struct queue *queue, container_id_t container, uint64_t time)
{
    uint32_t place = queue->cells[container].place_of_container;
    settle(queue, place ? place : ++queue->length, container, time);
}

void queue_remove(struct queue *queue, container_id_t container)
{
    if (!queue_holds(queue, container))
        return;
    uint32_t place = queue->cells[container].place_of_container;
    queue->cells[container].place_of_container = 0;
    struct queue_cell last = queue->cells[queue->length--];
    if (last.container != container)
        settle(queue, place, last.container, last.time);
}

bool queue_holds(const struct queue *queue, container_id_t container)
{
    return queue->length > 0 && queue->cells[container].place_of_container != 0;
}

uint64_t queue_time(const struct queue *queue, container_id_t container)
{
    return queue->cells[queue->cells[container].place_of_container].time;
}

container_id_t queue_first(const struct queue *queue)
{
    return queue->length ? queue->cells[1].container : NO_CONTAINER;
}
