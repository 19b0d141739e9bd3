/* One piece of a write, on its way back or through. Calls are not locked.
 *
 * The piece is claimed, lies on one route, and is whole sectors or ends with the volume.
 */
#pragma once

#include "cache-core/flash/append.h"
#include "cache-core/volume/read.h"
#include "cache-core/volume/route.h"

struct write_piece {
    struct volume *volume;
    struct route route;
    const struct policy_hint *hint; /* NULL for zeros */
    bool throttled_out;             /* the cache takes no more dirty data just now */
    const uint8_t *data;
    uint64_t offset;
    uint64_t size_bytes;
};

/* Returns -EAGAIN if it must wait, because the backend is held and the cache is full. */
int write_piece(const struct write_piece *piece);
