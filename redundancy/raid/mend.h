/* Mending reads all of a band, and writes whatever is missing, unreadable or inconsistent. Resync,
 * rebuild and scrub are passes of it.
 */
#pragma once

#include "redundancy/raid/state.h"

struct mend_tally {
    uint64_t repaired_blocks;
    uint64_t lost_blocks;
    uint64_t mismatched_rows;
};

/* Also brings the band to the members whose rebuild has got to it. Adds to `tally`, and on a
 * read-only RAID does only that. */
int mend_band(struct raid *raid, uint64_t first_row, struct mend_tally *tally);
