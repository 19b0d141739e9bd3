#include "common/device.h"

#include <errno.h>

#include "common/units.h"

static int check_range(const struct device *device, uint64_t size_bytes, uint64_t offset)
{
    return offset <= device->size_bytes && size_bytes <= device->size_bytes - offset ? 0 : -EINVAL;
}

static int check_change(const struct device *device, uint64_t size_bytes, uint64_t offset)
{
    if (device->read_only || !device->ops->write)
        return -EPERM;
    return check_range(device, size_bytes, offset);
}

void device_close(struct device *device)
{
    if (device)
        device->ops->close(device);
}

int device_read(struct device *device, void *buffer, uint64_t size_bytes, uint64_t offset)
{
    int err = check_range(device, size_bytes, offset);
    if (err || !size_bytes)
        return err;
    return device->ops->read(device, buffer, size_bytes, offset);
}

int device_write(struct device *device, const void *buffer, uint64_t size_bytes, uint64_t offset)
{
    int err = check_change(device, size_bytes, offset);
    if (err || !size_bytes)
        return err;
    return device->ops->write(device, buffer, size_bytes, offset);
}

int device_flush(struct device *device)
{
    return device->ops->flush ? device->ops->flush(device) : 0;
}

int device_trim(struct device *device, uint64_t size_bytes, uint64_t offset)
{
    int err = check_change(device, size_bytes, offset);
    if (err || !size_bytes || !device->ops->trim)
        return err;
    err = device->ops->trim(device, size_bytes, offset);
    return err == -ENOTSUP ? 0 : err;
}

int device_write_zeros(struct device *device, uint64_t size_bytes, uint64_t offset)
{
    /* Never written, so it takes no memory; const would put it in the binary. */
    static _Alignas(BLOCK_BYTES) uint8_t zeros[MIB];

    while (size_bytes) {
        uint64_t piece_bytes = min_u64(size_bytes, sizeof(zeros) - offset % BLOCK_BYTES);
        int err = device_write(device, zeros, piece_bytes, offset);
        if (err)
            return err;
        offset += piece_bytes;
        size_bytes -= piece_bytes;
    }
    return 0;
}

int device_zero(struct device *device, uint64_t size_bytes, uint64_t offset, uint32_t flags)
{
    int err = check_change(device, size_bytes, offset);
    if (err || !size_bytes)
        return err;
    err = device->ops->zero ? device->ops->zero(device, size_bytes, offset, flags) : -ENOTSUP;
    if (err != -ENOTSUP || (flags & ZERO_FAST))
        return err;
    return device_write_zeros(device, size_bytes, offset);
}

int device_extents(struct device *device, uint64_t size_bytes, uint64_t offset,
                   extent_visitor *visit, void *context)
{
    int err = check_range(device, size_bytes, offset);
    if (err || !size_bytes)
        return err;
    if (device->ops->extents) {
        err = device->ops->extents(device, size_bytes, offset, visit, context);
        if (err != -ENOTSUP)
            return err;
    }
    visit(context, offset, size_bytes, 0);
    return 0;
}

void device_prepare(struct device *device, uint64_t size_bytes, uint64_t offset)
{
    if (device->ops->prepare && size_bytes && !check_change(device, size_bytes, offset))
        device->ops->prepare(device, size_bytes, offset);
}

struct device_identity device_identify(struct device *device)
{
    struct device_identity identity = {.kind = IDENTITY_NONE};
    if (device->ops->identify)
        device->ops->identify(device, &identity);
    return identity;
}

int device_foreign_error(int err)
{
    switch (-err) {
    case 0:
    case EACCES:
    case EINVAL:
    case ENOMEM:
    case ENOSPC:
    case ENOTSUP:
    case EPERM:
    case EROFS:
    case ETIMEDOUT:
        return err;
    case EDQUOT:
    case EFBIG:
        return -ENOSPC;
    default:
        return -EIO;
    }
}
