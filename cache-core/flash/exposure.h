/* How well dirty data is protected on flash, where that is worse than in memory.
 *
 * A block that has been destaged, overwritten or given more copies is as it was before until the
 * round that says so is durable: a power cut would bring that back. Calls are locked.
 */
#pragma once

#include "cache-core/flash/container.h"

/* Before the open round changes or ends the protection of dirty data in this strip. If that data
 * is short of copies, the round is hurried. */
void exposure_note(struct cache *cache, const struct container *container, uint32_t position);
void exposure_lose_members(struct cache *cache, uint32_t count);
/* How many members may fail with a power cut now, as far as those changes go. */
uint32_t exposure_tolerance(const struct cache *cache);
