#include "cache-core/flash/stream.h"

#include <errno.h>
#include <stdlib.h>

#include "cache-core/flash/class.h"
#include "cache-core/flash/summary.h"
#include "cache-core/journal/commit.h"
#include "cache-core/journal/record.h"
#include "cache-core/journal/staging.h"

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

static struct buffer *buffer_of(const struct cache *cache, uint32_t strip)
{
    uint16_t number = strip_at(cache, strip)->buffer;
    return number == NO_BUFFER ? NULL : &cache->streams->buffers[number];
}

/* Parity needs the whole container, so until then dirty data is mirrored. */
static uint32_t copies_while_open(const struct cache *cache, const struct container *container,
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

/* Returns false if the strip has all its copies. */
static bool rehome_strip(struct cache *cache, struct buffer *buffer, struct layout *draft)
{
    const struct container *container = buffer->container;
    uint32_t position = strip_at(cache, buffer->strip)->position;
    struct placer placer =
        class_placer(cache, container->serial, container_protected_as(cache, container));
    member_set held = layout_strip_members(draft, position);
    uint32_t copies = copies_while_open(cache, container, draft->strips);

    if (!(held & ~cache->topology.readable) && draft->copies[position] >= copies)
        return false;
    placer.reserve = 0;
    layout_keep_copies(draft, position, cache->topology.readable);
    /* What cannot be placed now is left to rebuild. */
    (void)placement_fill_copies(&placer, draft, position, copies);
    buffer->new_members |= layout_strip_members(draft, position) & ~held;
    return layout_strip_members(draft, position) != held;
}

/* A container's staged strips are its last ones, so the very last stands for them all. */
static void rehome_container(struct cache *cache, struct container *container)
{
    union layout_draft room;
    struct layout *draft = layout_draft(&room, container->layout);
    bool changed = draft->parity && (layout_members(draft) & ~cache->topology.readable);

    if (draft->parity && !changed)
        return;
    draft->parity = 0;
    for (uint32_t i = 0; i < draft->strips; i++) {
        struct buffer *buffer = buffer_of(cache, container->strips[i]);
        if (buffer) {
            buffer->parity_due = false;
            changed |= rehome_strip(cache, buffer, draft);
        }
    }
    if (!changed)
        return;

    draft->round = commit_open_round(cache);
    if (container_set_layout(cache, container, draft)) {
        placement_undo(cache->array, draft, container->layout);
        return;
    }
    container->sealed_round = draft->round;
    for (uint32_t i = 0; i < draft->strips; i++) {
        struct buffer *buffer = buffer_of(cache, container->strips[i]);
        if (buffer)
            buffer->closed_round = draft->round;
    }
    record_place(cache, container, true);
}

void streams_regroup(struct cache *cache)
{
    struct streams *streams = cache->streams;

    for (enum stream stream = 0; stream < STREAM_COUNT; stream++)
        stream_seal(cache, stream);
    for (struct buffer *buffer = streams->buffers; buffer < streams->buffers + streams->count;
         buffer++) {
        struct container *container = buffer->container;
        if (container && buffer->strip == container->strips[container->layout->strips - 1])
            rehome_container(cache, container);
    }
}

static void add_write(struct cache *cache, struct round_data *data, const struct buffer *buffer,
                      chunk_ref chunk, uint32_t from, uint32_t to)
{
    if (from < to)
        data->ios[data->io_count++] = array_chunk_io(cache->array, DEVICE_OP_WRITE, chunk, from,
                                                     to - from, buffer->bytes + from * BLOCK_BYTES);
}

static void cut_buffer(struct cache *cache, struct buffer *buffer, struct round_data *data)
{
    const struct geometry *geometry = &cache->geometry;
    const struct layout *layout = buffer->container->layout;
    uint32_t position = strip_at(cache, buffer->strip)->position;

    for (uint32_t copy = 0; copy < layout->copies[position]; copy++) {
        chunk_ref chunk = layout->chunks[copy][position];
        bool is_new = buffer->new_members & member_bit(chunk_member(chunk));
        uint32_t from = is_new ? 0 : buffer->written;
        bool with_summary = buffer->closed_round && (is_new || !buffer->summary_written);
        bool in_one = with_summary && buffer->filled == geometry->data_rows;

        add_write(cache, data, buffer, chunk, from, in_one ? geometry->rows : buffer->filled);
        if (with_summary && !in_one)
            add_write(cache, data, buffer, chunk, geometry->data_rows, geometry->rows);
        if (!from && buffer->filled && !buffer->closed_round)
            data->begun[data->begun_count++] = chunk;
    }
    buffer->written = buffer->frozen = buffer->filled;
    buffer->summary_written = buffer->closed_round != 0;
    buffer->new_members = 0;
}

static void cut_parity(struct cache *cache, struct buffer *first, struct round_data *data)
{
    const struct layout *layout = first->container->layout;
    struct parity_job *job = &data->parity_jobs[data->parity_job_count++];

    *job = (struct parity_job){.strips = layout->strips, .parity = layout->parity};
    for (uint32_t i = 0; i < layout->strips; i++)
        job->data[i] = buffer_of(cache, first->container->strips[i])->bytes;
    memcpy(job->chunks, layout->parity_chunks, sizeof(job->chunks));
    first->parity_due = false;
}

void streams_cut(struct cache *cache, struct round_data *data)
{
    struct streams *streams = cache->streams;

    data->io_count = data->parity_job_count = data->begun_count = 0;
    for (struct buffer *buffer = streams->buffers; buffer < streams->buffers + streams->count;
         buffer++) {
        if (!buffer->container)
            continue;
        cut_buffer(cache, buffer, data);
        if (buffer->parity_due)
            cut_parity(cache, buffer, data);
    }
    streams->closed_count = 0;
}

static void release_buffer(struct cache *cache, struct buffer *buffer)
{
    LOCK_SCOPE(&buffer->mutex);
    strip_at(cache, buffer->strip)->buffer = NO_BUFFER;
    buffer->container = NULL;
}

void streams_release(struct cache *cache, uint64_t round)
{
    struct streams *streams = cache->streams;

    for (struct buffer *buffer = streams->buffers; buffer < streams->buffers + streams->count;
         buffer++) {
        buffer->durable = buffer->written;
        if (buffer->container && buffer->closed_round && buffer->closed_round <= round)
            release_buffer(cache, buffer);
    }
}

void streams_discard(struct cache *cache)
{
    for (enum stream stream = 0; stream < STREAM_COUNT; stream++)
        stream_seal(cache, stream);
    streams_release(cache, UINT64_MAX);
    cache->streams->closed_count = 0;
}
