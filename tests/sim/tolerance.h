/* Keeps the harm done to SSDs within what the configuration promises to survive.
 *
 * The engine cannot know of a fault that it has not met, so the count is kept here. A device counts
 * as harmed from its first fault until the array has been scrubbed and seen whole. What the array
 * may lose is worked out from the settings, not taken from the engine.
 */
#pragma once

#include "tests/sim/world.h"

/* The array is whole and has no hidden damage: starts a new count, and checks that the status
 * claims no less than the settings promise. */
void tolerance_renew(struct world *world, const struct engine_status *status);

/* Each of these returns false, changing nothing, if the step would go past the tolerance. */
bool tolerance_take_harm(struct world *world, struct slot *slot);
bool tolerance_take_removal(struct world *world, struct slot *slot);
bool tolerance_take_options(struct world *world, const struct cache_options *options);

/* Harms the slot whatever that costs. */
void tolerance_exceed(struct world *world, struct slot *slot);
