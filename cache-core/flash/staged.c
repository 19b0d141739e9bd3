#include "cache-core/flash/staged.h"

#include "cache-core/flash/class.h"
#include "cache-core/flash/stream-internal.h"
#include "cache-core/flash/stream.h"
#include "cache-core/journal/commit.h"
#include "cache-core/journal/record.h"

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

static int weakest_strip(const struct cache *cache, const struct layout *layout)
{
    int weakest = MAX_MEMBERS;
    for (uint32_t i = 0; i < layout->strips; i++) {
        int tolerance = layout_strip_tolerance(layout, i, cache->topology.readable);
        weakest = tolerance < weakest ? tolerance : weakest;
    }
    return weakest;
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
        if (buffer)
            changed |= rehome_strip(cache, buffer, draft);
    }
    if (!changed)
        return;

    draft->round = commit_open_round(cache);
    /* Where there is no room for the copies, what is left of the parity does more. */
    if ((container->layout->parity &&
         weakest_strip(cache, draft) < weakest_strip(cache, container->layout)) ||
        container_set_layout(cache, container, draft)) {
        placement_undo(cache->array, draft, container->layout);
        return;
    }
    container->sealed_round = draft->round;
    for (uint32_t i = 0; i < draft->strips; i++) {
        struct buffer *buffer = buffer_of(cache, container->strips[i]);
        if (buffer) {
            buffer->closed_round = draft->round;
            buffer->parity_due = false;
        }
    }
    record_place(cache, container, true);
}

void staged_regroup(struct cache *cache)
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

void staged_cut(struct cache *cache, struct round_data *data)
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

void staged_release(struct cache *cache, uint64_t round)
{
    struct streams *streams = cache->streams;

    for (struct buffer *buffer = streams->buffers; buffer < streams->buffers + streams->count;
         buffer++) {
        buffer->durable = buffer->written;
        if (buffer->container && buffer->closed_round && buffer->closed_round <= round)
            release_buffer(cache, buffer);
    }
}

void staged_discard(struct cache *cache)
{
    for (enum stream stream = 0; stream < STREAM_COUNT; stream++)
        stream_seal(cache, stream);
    staged_release(cache, UINT64_MAX);
    cache->streams->closed_count = 0;
}
