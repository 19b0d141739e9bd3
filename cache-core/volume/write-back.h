/* Writing one group of a batch to the backend: a few merged runs, all at once. */
#pragma once

#include "cache-core/volume/batch.h"

struct group_limits {
    uint32_t runs;
    uint32_t blocks;
};

/* Locked; may wait. Takes the batch's next items, and marks those that it wrote. Returns the first
 * error, if any was not written for one. */
int write_back_group(struct volume *volume, struct batch *batch, struct group_limits limits);
