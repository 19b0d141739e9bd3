/* The commands that change the array's members, and the parts of that which run by themselves.
 * Calls are locked. The steps may wait, and return false if they are idle. */
#pragma once

#include "recovery/engine-internal.h"

/* The remote members that went out so recently that they are still expected back. */
member_set members_awaited(const struct engine *engine);
/* The member that a spare should replace now, or -ENOENT. */
int members_spare_target(struct engine *engine);

bool members_spare_step(struct engine *engine);
bool members_rejoin_step(struct engine *engine);
/* Finishes a removal that a restart interrupted. */
bool members_retire_step(struct engine *engine);
