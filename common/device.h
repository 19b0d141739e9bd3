/* A device is anything that stores bytes: an SSD, a RAID, a fault wrapper, the layer beneath a
 * filter, a cached volume.
 *
 * Calls are thread-safe, and take any offset, length and buffer alignment within the device. They
 * return 0 or a negative errno. A successful flush covers every write, trim and zero that
 * completed before it began; a device that may have lost one of those fails the flush instead.
 * As with fsync, a loss fails the flushes that run at the time and no later ones: after a failed
 * flush, every write that no earlier flush covered is in doubt, whichever thread made it.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "common/error.h"

enum zero_flags {
    ZERO_MAY_TRIM = 1,
    ZERO_FAST = 2, /* fail with -ENOTSUP, changing nothing, unless faster than writing */
};

enum extent_flags {
    EXTENT_HOLE = 1,
    EXTENT_ZERO = 2,
};

/* Receives consecutive extents from the requested offset on. Returns false to hear no more. */
typedef bool extent_visitor(void *context, uint64_t offset, uint64_t size_bytes, uint32_t flags);

enum identity_kind {
    IDENTITY_NONE,
    IDENTITY_FILE,    /* inode and birth time */
    IDENTITY_SERIAL,  /* a drive's serial number or WWID with the partition's start; a UUID */
    IDENTITY_ADDRESS, /* a URI, which may change while the disk stays the same */
};

/* Tells one disk from another across reboots. Only identities of one kind can be compared. */
struct device_identity {
    enum identity_kind kind;
    uint64_t id;
    uint64_t stamp; /* changes whenever the contents do (a file's mtime); 0 where unknown */
};

struct device;

/* All but read and close may be NULL, and trim, zero and extents may return -ENOTSUP: the wrappers
 * below then do the obvious thing. They pass on no request that is empty, out of range (-EINVAL)
 * or a change to a read-only device (-EPERM). */
struct device_ops {
    int (*read)(struct device *device, void *buffer, uint64_t size_bytes, uint64_t offset);
    int (*write)(struct device *device, const void *buffer, uint64_t size_bytes, uint64_t offset);
    int (*flush)(struct device *device);
    int (*trim)(struct device *device, uint64_t size_bytes, uint64_t offset);
    int (*zero)(struct device *device, uint64_t size_bytes, uint64_t offset, uint32_t flags);
    int (*extents)(struct device *device, uint64_t size_bytes, uint64_t offset,
                   extent_visitor *visit, void *context);
    /* A hint: the range holds nothing of value, and small flushed writes to it will follow. */
    void (*prepare)(struct device *device, uint64_t size_bytes, uint64_t offset);
    void (*identify)(struct device *device, struct device_identity *identity);
    /* For a wrapper: the device beneath it, while requests would reach that unchanged; or NULL. */
    struct device *(*stand_in)(struct device *device);
    void (*close)(struct device *device);
};

/* An implementation embeds this as its first member. */
struct device {
    const struct device_ops *ops;
    const char *path; /* as the user named it, without secrets; for messages */
    uint64_t size_bytes;
    uint64_t stripe_bytes; /* aligned writes of this size are cheapest; 0 where it is all one */
    bool read_only;
    bool remote;  /* no local lock guards it, and it may go away and come back */
    bool is_file; /* a trim would give its space back to a file system */
    /* Requests cost CPU time only, so other threads would not speed them up. */
    _Atomic bool immediate;
    _Atomic bool immediate_reads; /* the same, of its reads alone */
    _Atomic uint32_t timeout_ms;  /* a request that takes longer fails with -ETIMEDOUT; 0: never */
};

enum device_open_flags {
    DEVICE_READ_ONLY = 1,
    DEVICE_EXCLUSIVE = 2, /* -EBUSY if it is mounted, or another opener holds it this way */
    DEVICE_DIRECT = 4,    /* bypass the page cache where the file system allows it */
    DEVICE_REDUNDANT = 8, /* others can stand in for it, so wait only briefly for a reconnect */
    /* Nothing would notice old data: after writes may have been lost, reads fail until a flush. */
    DEVICE_UNVERIFIED = 16,
};

/* Opens a file, a block device, an NBD URI or rbd:POOL/IMAGE. */
int device_open(const char *path, uint32_t flags, struct device **device, struct error *error);
void device_close(struct device *device);

int device_read(struct device *device, void *buffer, uint64_t size_bytes, uint64_t offset);
int device_write(struct device *device, const void *buffer, uint64_t size_bytes, uint64_t offset);
int device_flush(struct device *device);
/* Advice: the range's contents are undefined afterwards. */
int device_trim(struct device *device, uint64_t size_bytes, uint64_t offset);
int device_zero(struct device *device, uint64_t size_bytes, uint64_t offset, uint32_t flags);
/* Zeroes with plain writes, which leaves the range allocated. */
int device_write_zeros(struct device *device, uint64_t size_bytes, uint64_t offset);
/* Reports at least one extent, and may stop short of the range's end. */
int device_extents(struct device *device, uint64_t size_bytes, uint64_t offset,
                   extent_visitor *visit, void *context);
void device_prepare(struct device *device, uint64_t size_bytes, uint64_t offset);
struct device_identity device_identify(struct device *device);

/* Turns the negative errno of a kernel or a plugin into one that a device may return. They have
 * many codes for a failure, such as ENODATA for a bad sector, that mean something else to our
 * callers. */
int device_foreign_error(int err);

enum device_op {
    DEVICE_OP_READ,
    DEVICE_OP_WRITE,
    DEVICE_OP_FLUSH,
};

struct device_request {
    struct device *device;
    enum device_op op;
    void *buffer;
    uint64_t size_bytes;
    uint64_t offset;
    int result;
};

/* Runs the requests at once, in no order, and returns when each has its result. */
void device_run(struct device_request *requests, size_t count);
