/* The changes of members that no one commands: spares, remote members that return, and removals
 * that a restart interrupted. Calls are locked. The steps may wait, and return false if idle. */
#pragma once

#include "recovery/engine-internal.h"

/* The remote members that went out so recently that they are still expected back. */
member_set standby_awaited(const struct engine *engine);
/* The member that a spare should replace now, or -ENOENT. */
int standby_spare_target(struct engine *engine);
/* A spare that found no room is due again at once. */
void standby_hasten_spare(struct engine *engine);
/* The members that are leaving or replaced, less those that lost data holds back. */
member_set standby_departing(struct engine *engine);

bool standby_spare_step(struct engine *engine);
bool standby_rejoin_step(struct engine *engine);
bool standby_retire_step(struct engine *engine);
