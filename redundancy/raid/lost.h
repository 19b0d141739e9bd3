/* Keeps count of the sectors that are marked as lost, for the status and for listing them.
 *
 * The members record only which regions have any. A census in the background counts them.
 */
#pragma once

#include "redundancy/raid/band.h"

struct lost_count {
    uint64_t blocks;
    uint64_t sectors;
};

/* Looks at the known data cells. */
struct lost_count lost_in_band(const struct band *band);

/* Comes before a band is written, in case blocks were given up in it. */
void lost_announce(const struct band *band);
void lost_heal(const struct band *band, uint64_t sectors);

/* Does a piece of the census, and returns false if none is due. Needs the maintenance turn. */
bool lost_census_step(struct raid *raid, int *err);

/* Needs the mutex. */
uint64_t lost_bytes(const struct raid *raid);
