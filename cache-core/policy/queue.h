/* A queue of containers, ordered by a time, earliest first.
 *
 * Hits cannot reorder it, because they take no lock. They leave a time in the container's record,
 * and the owner of the queue moves the container when it next looks. Calls come one at a time.
 */
#pragma once

#include <stdbool.h>

#include "cache-core/key.h"

struct queue_cell;

struct queue {
    struct queue_cell *cells;
    uint32_t container_limit;
    uint32_t length;
};

int queue_init(struct queue *queue, uint32_t container_limit);
void queue_destroy(struct queue *queue);

/* Inserts the container, or moves it. */
void queue_put(struct queue *queue, container_id_t container, uint64_t time);
/* Does nothing for a container that is not there. */
void queue_remove(struct queue *queue, container_id_t container);
bool queue_holds(const struct queue *queue, container_id_t container);
uint64_t queue_time(const struct queue *queue, container_id_t container);
/* NO_CONTAINER when it is empty. */
container_id_t queue_first(const struct queue *queue);
