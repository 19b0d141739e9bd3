/* The route that a request takes, by its volume's mode and tags and the state of the array. */
#pragma once

#include "cache-core/volume/volume.h"

struct route {
    uint64_t size_bytes; /* how much of the request goes this way */
    enum write_mode mode;
    bool write_allocate;
    bool wanted; /* tagged as worth caching, whatever the policy thinks */
    bool held;   /* the backend must not change */
    uint8_t tagged_class;
    uint8_t entry_flags;
    uint64_t backend_failures;
};

/* Locked. */
struct route route_request(struct volume *volume, uint64_t size_bytes, uint64_t offset);

static inline bool route_writes_back(const struct route *route)
{
    return route->mode == MODE_WRITEBACK || route->mode == MODE_ORDERED;
}
