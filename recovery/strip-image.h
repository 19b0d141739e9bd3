/* The I/O of a restore: getting a strip's right contents, and making chunks hold them. Calls are
 * not locked, and the container is the caller's. */
#pragma once

#include "cache-core/flash/container.h"
#include "cache-core/flash/index.h"

enum {
    MAX_ROWS = MAX_CHUNK_BYTES / BLOCK_BYTES
};

enum row_state {
    ROW_UNUSED, /* it matters only to parity */
    ROW_GOOD,
    ROW_LOST,
};

struct strip_image {
    struct cache *cache;
    const struct container *container;
    const struct layout *layout; /* where the strip is now */
    uint32_t position;
    bool whole; /* unused rows count too, as parity covers them */
    bool is_parity;
    /* The rows in which some strip of the container has a lost dirty block. What cannot be verified
     * there is not rewritten, as it may yet bring that block back. */
    const bool *lost_rows;
    member_set blameless;
    const uint8_t *staged; /* may be NULL */
    uint32_t rest_factor;  /* beside busy clients, it rests this many times as long as it works */

    struct entry *entries; /* of the data rows, as they were when the restore began */
    uint8_t *states;       /* enum row_state, for every row */
    uint8_t *bytes;
    uint8_t *spare;   /* room for another chunk */
    chunk_ref source; /* that the bytes were read from, or NO_CHUNK */
    bool source_was_wrong;
    bool short_of_memory; /* so the states prove nothing */
};

/* Fills in the bytes and the states, starting from the copy on `source` if the set has one. */
void strip_image_load(struct strip_image *image, member_set source);

/* Writes the rows that count to a new chunk. */
void strip_image_write(struct strip_image *image, chunk_ref chunk);

/* Compares a chunk with the rows that count, and with `mend` rewrites those that differ. Returns
 * how many did. */
uint32_t strip_image_compare(struct strip_image *image, chunk_ref chunk, bool mend);
