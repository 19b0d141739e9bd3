#include "cache-core/volume/volume-device.h"

#include <errno.h>
#include <stdatomic.h>

#include "cache-core/journal/commit.h"
#include "cache-core/volume/backend.h"
#include "cache-core/volume/offline.h"
#include "cache-core/volume/order.h"
#include "cache-core/volume/read.h"
#include "cache-core/volume/write.h"

enum {
    /* An answer about extents may stop short, and does after this much work. */
    MAX_EXTENT_LOOKUPS = 1 << 18,
    MAX_EXTENT_RUNS = 256,
};

static int begin_request(struct volume *volume)
{
    struct cache *cache = volume->cache;
    uint64_t now_ns = cache_now_ns(cache);

    /* Most requests only read this, so it stays in every core's cache. */
    if (now_ns > atomic_load_explicit(&cache->last_request_ns, memory_order_relaxed) + NS_PER_MS)
        atomic_store_explicit(&cache->last_request_ns, now_ns, memory_order_relaxed);
    return array_usurped(cache->array) ? -EIO : 0;
}

static int begin_change(struct volume *volume)
{
    if (volume->device.read_only)
        return -EPERM;
    array_note_change(volume->cache->array);
    return begin_request(volume);
}

static int device_op_read(struct device *device, void *buffer, uint64_t size_bytes, uint64_t offset)
{
    struct volume *volume = (struct volume *)device;
    int err = begin_request(volume);
    return err ? err : volume_read(volume, buffer, size_bytes, offset);
}

static int device_op_write(struct device *device, const void *buffer, uint64_t size_bytes,
                           uint64_t offset)
{
    struct volume *volume = (struct volume *)device;
    int err = begin_change(volume);
    return err ? err : volume_write(volume, buffer, size_bytes, offset);
}

static int device_op_trim(struct device *device, uint64_t size_bytes, uint64_t offset)
{
    struct volume *volume = (struct volume *)device;
    int err = begin_change(volume);
    return err ? err : volume_trim(volume, size_bytes, offset);
}

static int device_op_zero(struct device *device, uint64_t size_bytes, uint64_t offset,
                          uint32_t flags)
{
    struct volume *volume = (struct volume *)device;
    int err = begin_change(volume);
    return err ? err : volume_zero(volume, size_bytes, offset, flags);
}

static int device_op_flush(struct device *device)
{
    struct volume *volume = (struct volume *)device;
    struct cache *cache = volume->cache;
    LOCK_SCOPE(&cache->mutex);

    if (volume->order)
        order_close_epoch(volume->order);
    int backend_err = backend_flush_for_client(volume);
    /* If the round fails, no SSD is left, and what was staged must reach the backend instead. */
    int err = commit_for_client(cache);
    if (err || cache->state != ARRAY_UP)
        err = offline_pass_through(cache);
    return backend_err ? backend_err : err;
}

struct extent_walk {
    extent_visitor *visit;
    void *context;
    uint64_t offset; /* reported up to here */
    uint64_t end;    /* of the stretch that the backend was asked about */
    bool stopped;
};

static bool pass_extent_on(void *context, uint64_t offset, uint64_t size_bytes, uint32_t flags)
{
    struct extent_walk *walk = context;

    size_bytes = min_u64(size_bytes, walk->end - offset);
    walk->offset = offset + size_bytes;
    walk->stopped = !walk->visit(walk->context, offset, size_bytes, flags);
    return !walk->stopped && walk->offset < walk->end;
}

static bool is_dirty(struct volume *volume, uint64_t block)
{
    struct entry entry;
    return index_find(volume->cache->index, volume_key(volume, block), &entry) &&
           (entry.flags & ENTRY_DIRTY);
}

/* Where the blocks stop being as dirty, or as clean, as the first. */
static uint64_t find_run_end(struct volume *volume, struct span span, bool dirty, uint32_t *lookups)
{
    uint64_t block = span.first + 1;

    while (block < span.end && *lookups < MAX_EXTENT_LOOKUPS) {
        if (!dirty && !volume->regions[volume_region(volume, block)].dirty) {
            block = volume_region_end(volume, block);
        } else if (is_dirty(volume, block) == dirty) {
            block++;
        } else {
            break;
        }
        ++*lookups;
    }
    return min_u64(block, span.end);
}

/* The cache is asked before the backend: a block that is not dirty then has reached the backend. */
static int device_op_extents(struct device *device, uint64_t size_bytes, uint64_t offset,
                             extent_visitor *visit, void *context)
{
    struct volume *volume = (struct volume *)device;
    struct extent_walk walk = {visit, context, offset, offset, false};
    uint64_t end = offset + size_bytes;
    uint32_t lookups = 0;

    for (uint32_t runs = 0; runs < MAX_EXTENT_RUNS && lookups < MAX_EXTENT_LOOKUPS; runs++) {
        struct span span = span_of(end - walk.offset, walk.offset);
        bool dirty = is_dirty(volume, span.first);

        walk.end = min_u64(find_run_end(volume, span, dirty, &lookups) * BLOCK_BYTES, end);
        if (dirty) {
            pass_extent_on(&walk, walk.offset, walk.end - walk.offset, 0);
        } else {
            uint64_t start = walk.offset;
            /* Calling it all data is always right, and lets a client copy what the cache has. */
            if (device_extents(volume->backend.device, walk.end - start, start, pass_extent_on,
                               &walk) &&
                walk.offset == start)
                pass_extent_on(&walk, start, walk.end - start, 0);
        }
        if (walk.stopped || walk.offset < walk.end || walk.offset == end)
            break;
    }
    return 0;
}

static void device_op_close(struct device *device)
{
    (void)device;
}

void volume_device_init(struct volume *volume)
{
    static const struct device_ops ops = {
        .read = device_op_read,
        .write = device_op_write,
        .flush = device_op_flush,
        .trim = device_op_trim,
        .zero = device_op_zero,
        .extents = device_op_extents,
        .close = device_op_close,
    };
    const struct device *backend = volume->backend.device;

    volume->device = (struct device){.ops = &ops,
                                     .path = backend->path,
                                     .size_bytes = backend->size_bytes,
                                     .read_only = backend->read_only};
}
