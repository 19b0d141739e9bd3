#include "cache-core/volume/deferral.h"

#include "cache-core/delta/delta.h"

static int deferring_write(struct device *device, const void *buffer, uint64_t size_bytes,
                           uint64_t offset)
{
    const struct deferring_device *deferring = (struct deferring_device *)device;
    (void)size_bytes;
    return delta_write(deferring->delta, offset / BLOCK_BYTES,
                       deferring->current + ((const uint8_t *)buffer - deferring->data), buffer);
}

void deferral_device_init(struct deferring_device *deferring, const struct volume *volume,
                          const uint8_t *data, const uint8_t *current)
{
    static const struct device_ops ops = {.write = deferring_write};
    const struct device *backend = volume->backend.device;

    *deferring = (struct deferring_device){
        .device = {.ops = &ops,
                   .path = backend->path,
                   .size_bytes = backend->size_bytes,
                   .immediate = backend->immediate},
        .delta = volume->delta,
        .data = data,
        .current = current,
    };
}

int deferral_write(struct volume *volume, const uint8_t *data, const uint8_t *current,
                   uint64_t size_bytes, uint64_t offset)
{
    struct deferring_device deferring;
    struct device_request requests[MAX_DEFERRED_BLOCKS];
    size_t count = size_bytes / BLOCK_BYTES;
    int err = 0;

    deferral_device_init(&deferring, volume, data, current);
    for (size_t i = 0; i < count; i++)
        requests[i] = (struct device_request){
            &deferring.device, DEVICE_OP_WRITE,          (void *)(data + i * BLOCK_BYTES),
            BLOCK_BYTES,       offset + i * BLOCK_BYTES, 0};
    device_run(requests, count);
    for (size_t i = 0; i < count && !err; i++)
        err = requests[i].result;
    return err;
}
