/* Checks of whole volumes. */
#pragma once

#include "tests/sim/world.h"

void audit_recent_writes(struct world *world);
void audit_all_data(struct world *world);

/* With no other request running: the listed lost ranges are exactly the blocks that give EIO.
 * Returns how many blocks those are. */
uint64_t audit_lost(struct world_volume *volume);
/* Follows audit_lost(). Returns false if the loss could not be accepted. */
bool audit_accept_lost(struct world_volume *volume);

/* The bare backend, as a power cut now would leave it, holds all that was written before `began`;
 * or is a state that the volume had at `since` or later. */
void audit_drained_backend(struct world_volume *volume, moment_t began);
void audit_past_state(struct world_volume *volume, moment_t since);
