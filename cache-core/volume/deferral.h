/* The cache's side of deferred parity: writing blocks whose old contents it knows. */
#pragma once

#include "cache-core/volume/volume.h"

/* Beyond this many blocks, one update of parity costs less than a write for each. */
enum {
    MAX_DEFERRED_BLOCKS = 8
};

/* A device whose one-block writes go through delta_write(). */
struct deferring_device {
    struct device device;
    struct delta *delta;
    const uint8_t *data;    /* every write's buffer lies in here ... */
    const uint8_t *current; /* ... and its old contents at the same place in here */
};

void deferral_device_init(struct deferring_device *deferring, const struct volume *volume,
                          const uint8_t *data, const uint8_t *current);

/* Not locked. Writes up to MAX_DEFERRED_BLOCKS whole blocks at once. */
int deferral_write(struct volume *volume, const uint8_t *data, const uint8_t *current,
                   uint64_t size_bytes, uint64_t offset);
