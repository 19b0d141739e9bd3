/* A client's requests, each checked against the model.
 *
 * Ranges are widened to the model's cells. A call returns 0 or the engine's error, and fails the
 * run if nothing excuses that error. On a dead process or a detached volume it gives -ESHUTDOWN.
 */
#pragma once

#include "tests/sim/world.h"

int request_read(struct world_volume *volume, struct range range);
int request_write(struct world_volume *volume, struct range range);
int request_flush(struct world_volume *volume);
int request_trim(struct world_volume *volume, struct range range);
int request_zero(struct world_volume *volume, struct range range, uint32_t flags);
int request_prefetch(struct world_volume *volume, struct range range);
int request_extents(struct world_volume *volume, struct range range);

/* Mostly where other requests have just been, so that they meet. */
struct range request_random_range(struct world_volume *volume);
void request_random(struct world *world);
