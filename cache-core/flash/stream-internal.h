/* The staging buffers, which stream.c fills and staged.c hands to rounds. */
#pragma once

#include "cache-core/flash/container.h"

struct buffer {
    pthread_mutex_t mutex; /* keeps a reader's copy apart from the buffer's release */
    uint8_t *bytes;
    struct container *container; /* NULL while it is free */
    uint32_t strip;
    uint32_t filled; /* in rows, as are the next three */
    uint32_t frozen;
    uint32_t written; /* by the rounds cut so far */
    uint32_t durable;
    uint64_t closed_round; /* 0 while it takes blocks */
    bool summary_written;
    bool parity_due;        /* set in a container's first strip */
    member_set new_members; /* have none of the strip yet */
};

struct streams {
    struct container *open[STREAM_COUNT];
    struct buffer *filling[STREAM_COUNT];
    uint32_t count;
    uint32_t closed_count; /* of buffers that no round has taken yet */
    struct buffer buffers[];
};

static inline struct buffer *buffer_of(const struct cache *cache, uint32_t strip)
{
    uint16_t number = strip_at(cache, strip)->buffer;
    return number == NO_BUFFER ? NULL : &cache->streams->buffers[number];
}

/* Parity needs the whole container, so until then dirty data is mirrored. */
uint32_t copies_while_open(const struct cache *cache, const struct container *container,
                           uint32_t strips);
