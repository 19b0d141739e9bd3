/* Start-up: rebuilds the table from the logs, finishes the writes that a crash cut short, and takes
 * charge of the RAID. What the logs cannot account for is left to the RAID's resync.
 *
 * Every step can be done again, and none sets a block back, so a crash in here does no harm.
 */
#pragma once

#include "cache-core/delta/state.h"

int delta_replay(struct delta *delta, struct error *error);
