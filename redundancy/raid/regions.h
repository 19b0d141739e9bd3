/* The write intents, which bound the resync after a crash.
 *
 * Raising one costs a write to every member, so it stays up until its region has been quiet for a
 * while. It is lowered only after a flush that covers every write to the region.
 */
#pragma once

#include "redundancy/raid/state.h"

/* Gives each change its intent, and keeps its region's at least that high, durably, until
 * regions_leave(). Changes that get INTENT_NONE must go through the members' journal. */
int regions_enter(struct raid *raid, const struct update *update);
void regions_leave(struct raid *raid, const struct update *update);

/* Lowers the intents of quiet regions, if it is time. Returns whether it was. */
bool regions_tidy(struct raid *raid, int *err);

/* A flush that also lowers the intents, where that is cheap or pressing. */
int regions_flush(struct raid *raid);

/* Lowers the intents if a member has just gone out: a crash would now cost their regions. */
void regions_shelter(struct raid *raid);

/* These need the mutex. */
void region_distrust(struct raid *raid, uint32_t index);
void region_trust(struct raid *raid, uint32_t index);
