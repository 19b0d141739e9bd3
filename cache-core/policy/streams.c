#include "cache-core/policy/streams.h"

#include <stdlib.h>
#include <string.h>

#include "cache-core/policy/scatter.h"
#include "common/runtime.h"
#include "common/units.h"

enum {
    WAYS = 8,
    ZONE_SHIFT = 25, /* a stream is filed under the 32 MiB zone in which it is expected next */
    REORDER_REQUESTS = 32,
    REORDER_MAX_BYTES = 8 << 20,
    MIN_BUCKETS = 4,
    MAX_BUCKETS = 2048,
    BLOCKS_PER_BUCKET = 256,
};

struct stream {
    uint64_t start;
    uint64_t next;
    uint32_t source;    /* volume and direction; 0 in an unused entry */
    uint32_t gap_bytes; /* skipped, and expected to come late */
};

struct bucket {
    pthread_mutex_t lock;
    struct stream ways[WAYS]; /* the most recently used first */
};

struct streams {
    uint32_t bucket_count;
    struct bucket buckets[];
};

struct extent {
    uint64_t offset;
    uint64_t end;
    uint64_t window_bytes; /* how far out of order it may be */
    uint32_t source;
};

static uint32_t bucket_count(uint64_t flash_blocks)
{
    return (uint32_t)min_u64(max_u64(flash_blocks / BLOCKS_PER_BUCKET, MIN_BUCKETS), MAX_BUCKETS);
}

uint64_t streams_memory_bytes(uint64_t flash_blocks)
{
    return sizeof(struct streams) + bucket_count(flash_blocks) * sizeof(struct bucket);
}

struct streams *streams_create(uint64_t flash_blocks)
{
    struct streams *streams = calloc(1, streams_memory_bytes(flash_blocks));
    if (!streams)
        return NULL;
    streams->bucket_count = bucket_count(flash_blocks);
    for (uint32_t i = 0; i < streams->bucket_count; i++)
        pthread_mutex_init(&streams->buckets[i].lock, NULL);
    return streams;
}

void streams_free(struct streams *streams)
{
    if (!streams)
        return;
    for (uint32_t i = 0; i < streams->bucket_count; i++)
        pthread_mutex_destroy(&streams->buckets[i].lock);
    free(streams);
}

static struct bucket *bucket_at(struct streams *streams, uint32_t source, uint64_t offset)
{
    uint64_t hash = hash_u64((uint64_t)source << (64 - ZONE_SHIFT) | offset >> ZONE_SHIFT);
    return &streams->buckets[scatter_place(hash, streams->bucket_count)];
}

static bool is_near(const struct stream *stream, const struct extent *extent)
{
    return stream->source == extent->source && extent->end + extent->window_bytes >= stream->next &&
           extent->offset <= stream->next + extent->window_bytes;
}

/* Random requests also land near a stream, but they do not fill the gaps that they leave. One that
 * does not fit ends the stream. */
static bool extend(struct stream *stream, const struct extent *extent)
{
    uint64_t size_bytes = extent->end - extent->offset;
    if (extent->end <= stream->next) {
        /* A block that two unaligned requests share may be asked for by itself. */
        if (size_bytes > stream->gap_bytes)
            return extent->offset + BLOCK_BYTES >= stream->next &&
                   stream->next - stream->start > BLOCK_BYTES;
        stream->gap_bytes -= (uint32_t)size_bytes;
        return true;
    }

    /* Requests that were widened to whole blocks overlap a little. */
    if (extent->offset + BLOCK_BYTES < stream->next)
        return false;
    uint64_t skipped_bytes = minus_u64(extent->offset, stream->next);
    if (skipped_bytes > 0 && stream->gap_bytes + skipped_bytes > extent->window_bytes)
        return false;
    stream->gap_bytes += (uint32_t)skipped_bytes;
    stream->next = extent->end;
    return true;
}

static void put_first(struct bucket *bucket, uint32_t replaced_way, struct stream stream)
{
    memmove(&bucket->ways[1], &bucket->ways[0], replaced_way * sizeof(stream));
    bucket->ways[0] = stream;
}

/* A stream that now belongs in another bucket is taken out of this one. */
static bool extend_in(struct streams *streams, struct bucket *bucket, const struct extent *extent,
                      struct stream *found)
{
    LOCK_SCOPE(&bucket->lock);
    uint32_t best_way = WAYS;
    for (uint32_t way = 0; way < WAYS; way++) {
        struct stream stream = bucket->ways[way];
        if (!is_near(&stream, extent))
            continue;
        if (!extend(&stream, extent)) {
            bucket->ways[way].source = 0;
        } else if (best_way == WAYS || stream.start < found->start) {
            *found = stream;
            best_way = way;
        }
    }
    if (best_way == WAYS)
        return false;

    if (bucket_at(streams, found->source, found->next) == bucket)
        put_first(bucket, best_way, *found);
    else
        bucket->ways[best_way].source = 0;
    return true;
}

static void file_stream(struct bucket *bucket, struct stream stream)
{
    LOCK_SCOPE(&bucket->lock);
    put_first(bucket, WAYS - 1, stream);
}

uint64_t streams_follow(struct streams *streams, uint32_t volume, uint64_t size_bytes,
                        uint64_t offset, bool is_write)
{
    struct extent extent = {
        .offset = offset,
        .end = offset + size_bytes,
        .window_bytes = min_u64(size_bytes * REORDER_REQUESTS, REORDER_MAX_BYTES),
        .source = (volume + 1) * 2 + is_write,
    };
    struct bucket *behind =
        bucket_at(streams, extent.source, minus_u64(offset, extent.window_bytes));
    struct bucket *ahead = bucket_at(streams, extent.source, offset + extent.window_bytes);

    struct stream stream = {.start = offset, .next = extent.end, .source = extent.source};
    struct bucket *found_in = NULL;
    if (extend_in(streams, behind, &extent, &stream))
        found_in = behind;
    else if (ahead != behind && extend_in(streams, ahead, &extent, &stream))
        found_in = ahead;

    struct bucket *home = bucket_at(streams, stream.source, stream.next);
    if (home != found_in)
        file_stream(home, stream);
    return minus_u64(offset, stream.start);
}
