/* The tables of containers and strips, which container.c keeps and container-restore.c fills. */
#pragma once

#include "cache-core/flash/container.h"

/* Numbers are reused before new ones are taken, which keeps the tables dense. */
struct numbers {
    uint32_t *spare;
    uint32_t spare_count;
    uint32_t end;
};

/* A layout that readers and the journal on flash may still point at. */
struct retiree {
    struct retiree *next;
    uint64_t round;
    uint64_t grace_period;
    struct layout *layout;
    struct container *container; /* not NULL if it goes too */
    size_t chunk_count;
    chunk_ref chunks[];
};

struct containers {
    struct container *table;
    struct strip *strips;
    uint32_t limit;
    struct numbers container_numbers;
    struct numbers strip_numbers;
    uint64_t next_serial;
    struct list dirty;
    container_id_t first_changed;
    struct retiree *retirees;
    struct retiree **retirees_end;
};

static inline void give_back_number(struct numbers *numbers, uint32_t number)
{
    numbers->spare[numbers->spare_count++] = number;
}

static inline void seat_strip(struct cache *cache, struct container *container, uint32_t position)
{
    struct strip *strip = strip_at(cache, container->strips[position]);
    strip->container = container_id(cache, container);
    strip->buffer = NO_BUFFER;
    strip->position = (uint8_t)position;
    strip->in_use = true;
}
