/* Making what is cached follow a volume's tags. Calls are locked, and may wait. */
#pragma once

#include "cache-core/volume/volume.h"

/* Marks the pinned blocks, drops those that must not be cached, and starts fetching the ranges
 * that have one of `fetch_flags`. */
void retag_mark(struct volume *volume, uint8_t fetch_flags);

/* Returns false if there was nothing to fetch. */
bool retag_prefetch_step(struct volume *volume);
