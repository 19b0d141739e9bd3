/* Flushing the members and writing their headers. One caller does either at a time, so no failure
 * goes unnoticed, and those who wait share the next round.
 */
#pragma once

#include "redundancy/raid/state.h"

/* Stores the RAID's present state on every member in use. */
int sync_headers(struct raid *raid);

/* Does so if something has changed that must be stored before a write. */
int sync_before_writing(struct raid *raid);

/* Does so if the members have changed, or their headers disagree. */
int sync_roster(struct raid *raid);

/* Describes the RAID, but for the fields that name one member. Needs the mutex. */
void sync_describe(const struct raid *raid, struct raid_header *header);
