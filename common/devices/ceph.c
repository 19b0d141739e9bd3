/* A Ceph RBD image. librbd reconnects by itself, and with its cache off loses no write.
 *
 * Its threads do not survive a fork, so idle sessions are closed before one, and each is opened
 * again by the next request.
 */

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/queue.h>

#include "common/devices/ceph-session.h"
#include "common/devices/kind.h"
#include "common/log.h"
#include "common/runtime.h"
#include "common/units.h"

static bool ceph_recognise(const char *name)
{
    return !strncmp(name, "rbd:", 4);
}

/* qemu takes a key among the options, so someone may try that here. */
static struct device_name ceph_for_display(const char *name)
{
    struct device_name shown;
    (void)snprintf(shown.text, sizeof(shown.text), "%.*s", 4 + (int)strcspn(name + 4, ":"), name);
    return shown;
}

#ifdef HAVE_RBD

/* librbd returns the bytes done as an int. */
#define MAX_RANGE_BYTES GIB

struct ceph_device {
    struct device device;
    LIST_ENTRY(ceph_device) link;
    struct device_name name;
    struct ceph_address address;
    uint32_t flags;
    uint64_t id;
    _Atomic uint32_t applied_timeout_ms;
    struct log_limit log_limit;
    pthread_rwlock_t lock; /* requests share it; opening and closing the session do not */
    struct ceph_session session;
};

static LIST_HEAD(, ceph_device) images;
static pthread_mutex_t images_lock = PTHREAD_MUTEX_INITIALIZER;

static struct ceph_device *image_of(struct device *device)
{
    return (struct ceph_device *)device;
}

static void close_idle_sessions(void)
{
    LOCK_SCOPE(&images_lock);
    for (struct ceph_device *image = LIST_FIRST(&images); image; image = LIST_NEXT(image, link)) {
        if (!pthread_rwlock_trywrlock(&image->lock)) {
            ceph_session_close(&image->session);
            pthread_rwlock_unlock(&image->lock);
        }
    }
}

static void watch_forks(void)
{
    pthread_atfork(close_idle_sessions, NULL, NULL);
}

static int reopen(struct ceph_device *image)
{
    struct error error;

    if (image->session.image)
        return 0;
    int err = ceph_session_open(&image->address, image->flags, image->device.timeout_ms,
                                &image->session, &error);
    if (!err &&
        (image->session.id != image->id || image->session.size_bytes != image->device.size_bytes)) {
        ceph_session_close(&image->session);
        err = error_set(&error, ESTALE, "it was replaced or resized");
    }
    if (err && log_limit_allows(&image->log_limit, runtime_now_ns(runtime_system())))
        log_line(LOG_LEVEL_ERROR, "%s: %s", image->name.text, error.text);
    return err ? -EIO : 0;
}

/* On success the session is open, and the caller must leave(). */
static int enter(struct ceph_device *image)
{
    pthread_rwlock_rdlock(&image->lock);
    while (!image->session.image) {
        pthread_rwlock_unlock(&image->lock);
        pthread_rwlock_wrlock(&image->lock);
        int err = reopen(image);
        pthread_rwlock_unlock(&image->lock);
        if (err)
            return err;
        pthread_rwlock_rdlock(&image->lock);
    }
    uint32_t timeout_ms = image->device.timeout_ms;
    if (image->applied_timeout_ms != timeout_ms) {
        image->applied_timeout_ms = timeout_ms;
        ceph_session_set_timeout(&image->session, timeout_ms);
    }
    return 0;
}

/* Takes librbd's result: an error, or the bytes done, which fall short if the image has shrunk. */
static int leave(struct ceph_device *image, int64_t result, uint64_t wanted_bytes)
{
    pthread_rwlock_unlock(&image->lock);
    if (result == -ETIMEDOUT || result == -ENOSPC)
        return (int)result;
    if (result == -EDQUOT)
        return -ENOSPC;
    /* Ceph's code for a client that has been fenced off is ESHUTDOWN, which means more above us. */
    return result < 0 || (uint64_t)result < wanted_bytes ? -EIO : 0;
}

static int ceph_read(struct device *device, void *buffer, uint64_t size_bytes, uint64_t offset)
{
    struct ceph_device *image = image_of(device);
    int err = enter(image);
    if (err)
        return err;
    return leave(image, ceph.rbd_read(image->session.image, offset, size_bytes, buffer),
                 size_bytes);
}

static int ceph_write(struct device *device, const void *buffer, uint64_t size_bytes,
                      uint64_t offset)
{
    struct ceph_device *image = image_of(device);
    int err = enter(image);
    if (err)
        return err;
    return leave(image, ceph.rbd_write(image->session.image, offset, size_bytes, buffer),
                 size_bytes);
}

static int ceph_flush(struct device *device)
{
    struct ceph_device *image = image_of(device);
    if (device->read_only)
        return 0;
    int err = enter(image);
    return err ? err : leave(image, ceph.rbd_flush(image->session.image), 0);
}

static int erase(struct ceph_device *image, uint64_t size_bytes, uint64_t offset, bool to_zeros)
{
    int err = 0;
    for (uint64_t end = offset + size_bytes; !err && offset < end; offset += MAX_RANGE_BYTES) {
        uint64_t piece_bytes = min_u64(end - offset, MAX_RANGE_BYTES);
        err = enter(image);
        if (err)
            break;
        rbd_image_t handle = image->session.image;
        err = leave(image,
                    to_zeros ? ceph.rbd_write_zeroes(handle, offset, piece_bytes, 0, 0)
                             : ceph.rbd_discard(handle, offset, piece_bytes),
                    piece_bytes);
    }
    return err;
}

static int ceph_trim(struct device *device, uint64_t size_bytes, uint64_t offset)
{
    return erase(image_of(device), size_bytes, offset, false);
}

static int ceph_zero(struct device *device, uint64_t size_bytes, uint64_t offset, uint32_t flags)
{
    /* librbd zeroes by freeing space. */
    return flags & ZERO_MAY_TRIM ? erase(image_of(device), size_bytes, offset, true) : -ENOTSUP;
}

enum {
    MAX_OBJECTS = 1024 /* looked up in one call */
};

struct object_map {
    uint64_t offset;
    uint64_t unit_bytes;
    bool has_data[MAX_OBJECTS];
};

/* Objects that are reported as removed count too: that errs towards data. */
static int mark_data(uint64_t offset, size_t size_bytes, int exists, void *context)
{
    struct object_map *map = context;
    uint64_t end = divide_up(minus_u64(offset + size_bytes, map->offset), map->unit_bytes);

    (void)exists;
    for (uint64_t i = minus_u64(offset, map->offset) / map->unit_bytes; i < end && i < MAX_OBJECTS;
         i++)
        map->has_data[i] = true;
    return 0;
}

static int ceph_extents(struct device *device, uint64_t size_bytes, uint64_t offset,
                        extent_visitor *visit, void *context)
{
    struct ceph_device *image = image_of(device);
    int err = enter(image);
    if (err)
        return err;

    struct object_map map = {.unit_bytes = image->session.mapped_unit};
    if (!map.unit_bytes) {
        leave(image, 0, 0);
        return -ENOTSUP;
    }
    map.offset = round_down(offset, map.unit_bytes);
    uint64_t end = min_u64(offset + size_bytes, map.offset + MAX_OBJECTS * map.unit_bytes);
    err = leave(image,
                ceph.rbd_diff_iterate2(image->session.image, NULL, map.offset, end - map.offset,
                                       true, true, mark_data, &map),
                0);

    for (size_t i = 0; !err && offset < end; i++) {
        uint64_t object_end = min_u64(end, map.offset + (i + 1) * map.unit_bytes);
        if (object_end < end && map.has_data[i + 1] == map.has_data[i])
            continue;
        if (!visit(context, offset, object_end - offset,
                   map.has_data[i] ? 0 : EXTENT_HOLE | EXTENT_ZERO))
            break;
        offset = object_end;
    }
    return err;
}

static void ceph_identify(struct device *device, struct device_identity *identity)
{
    *identity = (struct device_identity){.kind = IDENTITY_SERIAL, .id = image_of(device)->id};
}

static void ceph_close(struct device *device)
{
    struct ceph_device *image = image_of(device);

    pthread_mutex_lock(&images_lock);
    LIST_REMOVE(image, link);
    pthread_mutex_unlock(&images_lock);
    ceph_session_close(&image->session);
    pthread_rwlock_destroy(&image->lock);
    free(image);
}

static const struct device_ops ceph_ops = {
    .read = ceph_read,
    .write = ceph_write,
    .flush = ceph_flush,
    .trim = ceph_trim,
    .zero = ceph_zero,
    .extents = ceph_extents,
    .identify = ceph_identify,
    .close = ceph_close,
};

static int open_first_session(struct ceph_device *image, const char *name, uint32_t flags,
                              struct error *error)
{
    struct error cause;

    int err = ceph_address_parse(name, &image->address, error);
    if (!err)
        err = ceph_library_load(image->name.text, error);
    if (err)
        return err;
    image->flags = flags | (image->address.snapshot[0] ? DEVICE_READ_ONLY : 0);
    err = ceph_session_open(&image->address, image->flags, REMOTE_TIMEOUT_MS, &image->session,
                            &cause);
    return err ? error_set(error, -err, "%s: %s", image->name.text, cause.text) : 0;
}

static int ceph_open(const char *name, uint32_t flags, struct device **device, struct error *error)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;

    struct ceph_device *image = calloc(1, sizeof(*image));
    if (!image)
        return error_set(error, ENOMEM, "there is no memory left to open a Ceph image");
    image->name = ceph_for_display(name);
    int err = open_first_session(image, name, flags, error);
    if (err) {
        free(image);
        return err;
    }
    image->id = image->session.id;
    image->applied_timeout_ms = REMOTE_TIMEOUT_MS;
    image->device.ops = &ceph_ops;
    image->device.path = image->name.text;
    image->device.size_bytes = image->session.size_bytes;
    image->device.read_only = image->flags & DEVICE_READ_ONLY;
    image->device.remote = true;
    image->device.timeout_ms = REMOTE_TIMEOUT_MS;
    pthread_rwlock_init(&image->lock, NULL);
    *device = &image->device;

    pthread_once(&once, watch_forks);
    LOCK_SCOPE(&images_lock);
    LIST_INSERT_HEAD(&images, image, link);
    return 0;
}

#else

static int ceph_open(const char *name, uint32_t flags, struct device **device, struct error *error)
{
    (void)flags, (void)device;
    return error_set(error, ENOTSUP,
                     "%s needs Ceph support, which this build lacks; install librbd-dev and build "
                     "Larder again",
                     ceph_for_display(name).text);
}

#endif

const struct device_kind ceph_kind = {
    .recognises = ceph_recognise,
    .open = ceph_open,
    .for_display = ceph_for_display,
};
