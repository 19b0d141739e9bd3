/* A strip's summary, in its last rows, gives the key and checksum of each block.
 *
 * Each row stands alone, and is bound to the array, the container's serial and its place.
 */
#pragma once

#include "cache-core/flash/container.h"

uint32_t summary_data_rows(uint32_t rows, bool encrypted);

struct summary_place {
    uint64_t serial;
    uint32_t strip;
    uint32_t row; /* at least data_rows */
};

/* Locked. Makes a row from what the index holds. */
void summary_build(struct cache *cache, const struct summary_place *place, uint8_t *block);
bool summary_verify(struct cache *cache, const struct summary_place *place, const uint8_t *block);

/* For replay: fills in the slots that are known only to be present, which have no sectors yet.
 * Returns false, changing nothing, unless the row verifies. */
bool summary_apply(struct cache *cache, const struct summary_place *place, const uint8_t *block);
