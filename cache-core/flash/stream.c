#include "cache-core/flash/stream.h"

#include <errno.h>
#include <stdlib.h>

#include "cache-core/flash/class.h"
#include "cache-core/flash/stream-internal.h"
#include "cache-core/flash/summary.h"
#include "cache-core/journal/commit.h"
#include "cache-core/journal/record.h"
#include "cache-core/journal/staging.h"

struct streams *streams_open(struct cache *cache)
{
    uint32_t count = cache->geometry.staging_buffers;
    struct streams *streams = calloc(1, sizeof(*streams) + count * sizeof(struct buffer));
    if (!streams)
        return NULL;

    streams->count = count;
    for (uint32_t i = 0; i < count; i++) {
        pthread_mutex_init(&streams->buffers[i].mutex, NULL);
        streams->buffers[i].bytes = staging_buffer(cache->staging, i);
    }
    return streams;
}

void streams_close(struct streams *streams)
{
    free(streams);
}

uint32_t copies_while_open(const struct cache *cache, const struct container *container,
                           uint32_t strips)
{
    enum data_class data_class = container_protected_as(cache, container);
    struct protection protection = class_protection(cache, data_class, strips);
    return protection.copies + (data_class <= CLASS_DIRTY ? protection.parity : 0U);
}

static void close_buffer(struct cache *cache, enum stream stream)
{
    struct buffer *buffer = cache->streams->filling[stream];
    if (!buffer)
        return;

    struct summary_place place = {buffer->container->serial, buffer->strip,
                                  cache->geometry.data_rows};
    for (; place.row < cache->geometry.rows; place.row++)
        summary_build(cache, &place, buffer->bytes + place.row * BLOCK_BYTES);
    buffer->closed_round = commit_open_round(cache);
    buffer->frozen = buffer->filled;
    cache->streams->filling[stream] = NULL;
    cache->streams->closed_count++;
    if (streams_want_round(cache))
        cache_wake_job(cache, JOB_COMMIT);
}

/* A full container of which no round has written anything goes straight to parity. */
static bool trade_copies_for_parity(struct cache *cache, struct container *container,
                                    struct layout *draft)
{
    enum data_class data_class = container_protected_as(cache, container);
    struct protection protection = class_protection(cache, data_class, draft->strips);
    struct placer placer = class_placer(cache, container->serial, data_class);

    for (uint32_t i = 0; i < draft->strips; i++) {
        const struct buffer *buffer = buffer_of(cache, container->strips[i]);
        if (!protection.parity || !buffer || buffer->written ||
            buffer->filled < cache->geometry.data_rows)
            return false;
    }
    if (!cache->regroup_wanted && !placement_reshape(&placer, draft, protection, UINT32_MAX) &&
        draft->parity)
        return true;
    placement_undo(cache->array, draft, container->layout);
    return false;
}

const struct container *stream_container(const struct cache *cache, enum stream stream)
{
    return cache->streams->open[stream];
}

bool stream_seal(struct cache *cache, enum stream stream)
{
    struct container *container = cache->streams->open[stream];
    union layout_draft room;
    if (!container)
        return false;

    close_buffer(cache, stream);
    struct layout *draft = layout_draft(&room, container->layout);
    bool with_parity = trade_copies_for_parity(cache, container, draft);
    if (!with_parity)
        draft = layout_draft(&room, container->layout);
    draft->round = commit_open_round(cache);
    /* Without memory for the new layout, the old one still holds: it only has an earlier round. */
    if (container_set_layout(cache, container, draft))
        placement_undo(cache->array, draft, container->layout);
    else if (with_parity)
        buffer_of(cache, container->strips[0])->parity_due = true;

    cache->streams->open[stream] = NULL;
    container->state = CONTAINER_SEALED;
    container->sealed_round = commit_open_round(cache);
    record_place(cache, container, true);
    container_announce(cache, container);
    container_note_change(cache, container);
    return true;
}

static struct buffer *find_free_buffer(const struct cache *cache)
{
    for (uint32_t i = 0; i < cache->streams->count; i++) {
        if (!cache->streams->buffers[i].container)
            return &cache->streams->buffers[i];
    }
    return NULL;
}

static int add_strip(struct cache *cache, enum stream stream, bool use_reserve)
{
    struct container *container = cache->streams->open[stream];
    struct container blank = {.serial = containers_next_serial(cache),
                              .state = CONTAINER_OPEN,
                              .stream = (uint8_t)stream};
    const struct container *model = container ? container : &blank;
    struct placer placer = class_placer(cache, model->serial, container_protected_as(cache, model));
    union layout_draft room;
    struct layout *draft = layout_draft(&room, container ? container->layout : NULL);

    if (use_reserve)
        placer.reserve = 0;
    int err = placement_add_strip(&placer, draft,
                                  copies_while_open(cache, model, cache->limits.container_strips));
    if (err)
        return err;

    draft->round = commit_open_round(cache);
    if (container)
        err = container_set_layout(cache, container, draft);
    else if (!(cache->streams->open[stream] = container_open(cache, stream, draft)))
        err = -ENOSPC;
    if (err)
        placement_undo(cache->array, draft, container ? container->layout : NULL);
    return err;
}

static int begin_strip(struct cache *cache, enum stream stream, bool use_reserve)
{
    struct buffer *buffer = find_free_buffer(cache);
    if (!buffer)
        return -EAGAIN;

    int err = add_strip(cache, stream, use_reserve);
    /* The members that a new container may use are not limited by its other strips. */
    if (err && use_reserve && stream_seal(cache, stream))
        err = add_strip(cache, stream, use_reserve);
    if (err)
        return err;

    struct container *container = cache->streams->open[stream];
    uint32_t number = (uint32_t)(buffer - cache->streams->buffers);
    buffer->container = container;
    buffer->strip = container->strips[container->layout->strips - 1];
    buffer->filled = buffer->frozen = buffer->written = buffer->durable = 0;
    buffer->closed_round = 0;
    buffer->summary_written = buffer->parity_due = false;
    buffer->new_members = 0;

    staging_assign(cache->staging, number, buffer->strip);
    strip_at(cache, buffer->strip)->buffer = (uint16_t)number;
    cache->streams->filling[stream] = buffer;
    record_place(cache, container, true);
    cache_update_policy(cache);
    cache_wake_job(cache, JOB_RECLAIM);
    return 0;
}

int stream_reserve(struct cache *cache, enum stream stream, bool use_reserve, slot_t *slot,
                   uint8_t **memory)
{
    if (!cache->streams->filling[stream]) {
        int err = begin_strip(cache, stream, use_reserve);
        if (err)
            return err;
    }
    const struct buffer *buffer = cache->streams->filling[stream];
    *slot = make_slot(cache, buffer->strip, buffer->filled);
    *memory = buffer->bytes + buffer->filled * BLOCK_BYTES;
    return 0;
}

void stream_advance(struct cache *cache, enum stream stream)
{
    struct buffer *buffer = cache->streams->filling[stream];
    const struct container *container = buffer->container;

    if (++buffer->filled < cache->geometry.data_rows)
        return;
    if (container->layout->strips < cache->limits.container_strips) {
        close_buffer(cache, stream);
        return;
    }
    stream_seal(cache, stream);
    /* Cutting here, between two containers, keeps the next one unwritten until it too is full. */
    if (class_protection(cache, container_protected_as(cache, container), container->layout->strips)
            .parity)
        commit_cut_soon(cache);
}

uint8_t *stream_rewritable(struct cache *cache, slot_t slot)
{
    const struct buffer *buffer = buffer_of(cache, slot_strip(cache, slot));
    uint32_t row = slot_row(cache, slot);
    return buffer && row >= buffer->frozen ? buffer->bytes + row * BLOCK_BYTES : NULL;
}

bool stream_freeze(struct cache *cache, slot_t slot)
{
    if (stream_is_durable(cache, slot))
        return false;
    struct buffer *buffer = buffer_of(cache, slot_strip(cache, slot));
    buffer->frozen = max_u32(buffer->frozen, slot_row(cache, slot) + 1);
    return true;
}

bool stream_is_durable(const struct cache *cache, slot_t slot)
{
    const struct buffer *buffer = buffer_of(cache, slot_strip(cache, slot));
    return !buffer || slot_row(cache, slot) < buffer->durable;
}

bool stream_read(struct cache *cache, slot_t first, uint32_t count, uint8_t *out)
{
    uint32_t strip = slot_strip(cache, first);
    struct buffer *buffer = buffer_of(cache, strip);
    if (!buffer)
        return false;

    LOCK_SCOPE(&buffer->mutex);
    if (buffer_of(cache, strip) != buffer)
        return false;
    if (!cache->dataless)
        memcpy(out, buffer->bytes + slot_row(cache, first) * BLOCK_BYTES, count * BLOCK_BYTES);
    return true;
}

bool streams_hold_sealed(const struct cache *cache)
{
    for (uint32_t i = 0; i < cache->streams->count; i++) {
        const struct container *container = cache->streams->buffers[i].container;
        if (container && container->state == CONTAINER_SEALED)
            return true;
    }
    return false;
}

bool streams_want_round(const struct cache *cache)
{
    return cache->streams->closed_count * 8 >= cache->streams->count * 3;
}
