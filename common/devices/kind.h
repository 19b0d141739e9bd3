/* A kind of device is one of these, and one row of the table in kinds.c. */
#pragma once

#include "common/checksum.h"
#include "common/devices/names.h"

struct device_kind {
    bool (*recognises)(const char *name);
    int (*open)(const char *name, uint32_t flags, struct device **device, struct error *error);
    /* These back names.h, and may be NULL: the name is then shown and compared as it is. */
    struct device_name (*for_display)(const char *name);
    bool (*overlap)(const char *first, const char *second);
    struct device_identity (*identify)(const char *name);
};

extern const struct device_kind nbd_kind;
extern const struct device_kind ceph_kind;

enum {
    REMOTE_TIMEOUT_MS = 30000, /* what a remote device starts with */
};

/* Arrays store the result, so it must never change. */
static inline uint64_t identity_hash(const char *text)
{
    uint64_t hash = 0;
    for (; *text; text++)
        hash = hash_u64(hash ^ (uint8_t)*text);
    return hash;
}
