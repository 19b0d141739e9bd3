#include "cache-core/volume/volume-device.h"

#include <errno.h>
#include <stdatomic.h>

#include "cache-core/journal/commit.h"
#include "cache-core/volume/backend.h"
#include "cache-core/volume/extents.h"
#include "cache-core/volume/offline.h"
#include "cache-core/volume/order.h"
#include "cache-core/volume/read.h"
#include "cache-core/volume/write.h"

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

static int end_change(struct volume *volume, uint32_t losses, int err)
{
    if (!err)
        backend_note_overlap(volume, losses);
    return err;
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
    uint32_t losses = volume->backend.losses;
    int err = begin_change(volume);
    return err ? err : end_change(volume, losses, volume_write(volume, buffer, size_bytes, offset));
}

static int device_op_trim(struct device *device, uint64_t size_bytes, uint64_t offset)
{
    struct volume *volume = (struct volume *)device;
    uint32_t losses = volume->backend.losses;
    int err = begin_change(volume);
    return err ? err : end_change(volume, losses, volume_trim(volume, size_bytes, offset));
}

static int device_op_zero(struct device *device, uint64_t size_bytes, uint64_t offset,
                          uint32_t flags)
{
    struct volume *volume = (struct volume *)device;
    uint32_t losses = volume->backend.losses;
    int err = begin_change(volume);
    return err ? err : end_change(volume, losses, volume_zero(volume, size_bytes, offset, flags));
}

static int device_op_flush(struct device *device)
{
    struct volume *volume = (struct volume *)device;
    struct cache *cache = volume->cache;
    LOCK_SCOPE(&cache->mutex);

    uint64_t loss_reports = volume->backend.loss_reports;

    if (volume->order)
        order_close_epoch(volume->order);
    int backend_err = backend_flush_for_client(volume);
    /* If the round fails, no SSD is left, and what was staged must reach the backend instead. */
    int err = commit_for_client(cache);
    if (err || cache->state != ARRAY_UP)
        err = offline_pass_through(cache);
    int loss = backend_report_loss(volume, loss_reports);
    if (backend_err)
        return backend_err;
    return err ? err : loss;
}

static int device_op_extents(struct device *device, uint64_t size_bytes, uint64_t offset,
                             extent_visitor *visit, void *context)
{
    volume_extents((struct volume *)device, size_bytes, offset, visit, context);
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
