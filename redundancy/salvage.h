/* Getting a block back when the first try failed: from another copy, or from parity. */
#pragma once

#include "redundancy/layout.h"

struct salvage {
    struct array *array;
    const struct layout *layout;
    uint32_t strip;
    uint32_t row; /* the block's place in its chunk */
    /* Says whether these stored bytes are the block. */
    bool (*verify)(const void *context, const uint8_t *stored);
    const void *context;
    member_set failed;    /* copies that are known to be bad */
    member_set blameless; /* members that may be wrong through no fault of theirs */
    bool no_repair;
    /* Results */
    member_set silent; /* members that gave errors */
    bool from_parity;
    uint32_t repaired_copies;
};

/* Gives the block as it is stored, and rewrites the bad copies. The layout's chunks must not be
 * reused meanwhile. Returns -EIO if nothing verifies. */
int salvage_block(struct salvage *salvage, uint8_t *stored);

/* Computes rows of a strip from the container's other chunks, without verifying them. */
int salvage_rows(struct array *array, const struct layout *layout, uint32_t strip,
                 uint32_t first_row, uint32_t rows, uint8_t *out);
