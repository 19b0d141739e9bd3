/* The operator's commands on the array's members. Each returns true if it succeeded, and fails the
 * run if it failed with nothing wrong. `slot` is NULL for a member whose device is gone. */
#pragma once

#include "tests/sim/world.h"

/* During a replacement two members share a name, which then means the old one. */
bool member_has_namesake(const struct engine_status *status, const struct member_status *member);

bool member_add(struct world *world);
bool member_add_spare(struct world *world);
bool member_bring_back(struct world *world, struct slot *slot);
bool member_remove(struct world *world, const char *name, struct slot *slot);
bool member_replace(struct world *world, const char *name, struct slot *slot);
bool member_wait_whole(struct world *world);
bool member_scrub(struct world *world);
