/* The operator's commands on the array's members. Each returns true if it succeeded, and fails the
 * run if it failed with nothing wrong. `slot` is NULL for a member whose device is gone. */
#pragma once

#include "tests/sim/world.h"

bool member_add(struct world *world);
bool member_add_spare(struct world *world);
bool member_bring_back(struct world *world, struct slot *slot);
bool member_remove(struct world *world, const char *name, struct slot *slot);
bool member_replace(struct world *world, const char *name, struct slot *slot);
bool member_wait_whole(struct world *world);
bool member_scrub(struct world *world);
