/* The passes that make redundancy whole: resync, then rebuild. Each piece of one is done under the
 * maintenance turn.
 */
#pragma once

#include "redundancy/raid/state.h"

/* Returns once the region's parity is trusted. Blocks of absent members in it are given up. */
int repair_resync_region(struct raid *raid, uint32_t index);

/* Does a piece of whichever pass is due, and returns false if none is. */
bool repair_step(struct raid *raid, int *err);

/* Makes the rebuild's progress durable, and puts members that are complete online. Needs the
 * maintenance turn. */
int repair_save_progress(struct raid *raid);

/* Has the keeper, if any, bring all parity up to date. Needs the maintenance turn. */
int repair_clean_parity(struct raid *raid);

/* -ESHUTDOWN or -ECANCELED if a long call is to give up. */
int repair_check_cancel(struct raid *raid, const _Atomic bool *cancelled);

/* Lets clients have most of the members' time, after a piece of background work. */
struct pace {
    uint64_t start_ns;
    uint64_t client_requests;
};
struct pace pace_begin(struct raid *raid);
void pace_end(struct raid *raid, struct pace pace);
