/* Changes that go straight to the backend: write-through, write-around, bypass, trim and zero.
 *
 * What the cache holds of the range dies in a safe order. Clean blocks go first, under a durable
 * intent. Dirty ones go last, once the backend has flushed what replaces them.
 */
#pragma once

#include "cache-core/volume/volume.h"

enum direct_kind {
    DIRECT_WRITE,
    DIRECT_DELTA, /* a write of whole blocks, whose cached versions stay as bases */
    DIRECT_TRIM,
    DIRECT_ZERO,
};

struct direct {
    enum direct_kind kind;
    uint64_t offset; /* whole sectors, or up to the volume's end */
    uint64_t size_bytes;
    const uint8_t *data;
    const uint8_t *current; /* for a delta: what the backend holds now */
    uint32_t zero_flags;
};

/* Not locked. The caller has claimed the range, and the volume is not held. */
int direct_change(struct volume *volume, const struct direct *direct);

/* Not locked. After a delta that failed: drops the blocks that were kept as bases. */
void direct_forget(struct volume *volume, const struct direct *direct);
