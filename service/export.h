/* An export is a volume as an NBD connection sees it: the whole of the server's request path.
 *
 * Requests return 0 or the positive errno that NBD should carry. They allocate nothing, and only
 * a flush takes a lock. An export stays valid until it is closed, even after the service has
 * stopped.
 */
#pragma once

#include "common/devices/flush-watch.h"
#include "recovery/engine.h"
#include "service/gate.h"

enum {
    EXPORT_MAX_REQUEST_BYTES = 64 << 20
};

struct export
{
    struct device *device;
    struct volume *cached; /* NULL unless `device` is the cache's */
    struct gate *gate;
    struct meter *meter; /* NULL beneath the cache, whose requests are not clients' */
    uint64_t size_bytes;
    bool read_only;
    _Atomic bool always_fua; /* set once nothing unflushed would outlive the process */

    /* An export with no cache sees to it that a loss, which a device reports only once, reaches
     * every client whose changes it may be. */
    struct flush_watch flushes;
    _Atomic uint64_t changes;
    _Atomic uint64_t settled_changes; /* those whose flush has succeeded, or has told a client */
    _Atomic uint32_t losses;          /* flushes that the device has failed */
    _Atomic uint32_t debt; /* odd from a loss that no client has heard of until a flush fails */
};

/* For an export that is zero. The caller fills in the first group of fields. */
void export_init(struct export *export);
void export_destroy(struct export *export);

int export_read(struct export *export, void *buffer, uint32_t size_bytes, uint64_t offset);
int export_write(struct export *export, const void *buffer, uint32_t size_bytes, uint64_t offset,
                 bool fua);
int export_flush(struct export *export);
int export_trim(struct export *export, uint32_t size_bytes, uint64_t offset, bool fua);
/* `flags` are enum zero_flags. */
int export_zero(struct export *export, uint32_t size_bytes, uint64_t offset, uint32_t flags,
                bool fua);
int export_extents(struct export *export, uint32_t size_bytes, uint64_t offset,
                   extent_visitor *visit, void *context);
/* Only for an export that is cached. */
int export_prefetch(struct export *export, uint32_t size_bytes, uint64_t offset);

/* A flush that is no client's. A device reports a loss only once, so if this fails with changes
 * unflushed, the clients' next flush does too. Returns a negative errno. */
int export_flush_aside(struct export *export);

static inline bool export_owes_an_error(const struct export *export)
{
    return export->debt % 2;
}
