/* The members' journal guards writes when no keeper can: on a degraded RAID, and where a keeper
 * that has lost its log demands it.
 *
 * A change is durable in the journal, on enough members to outlast the failures that parity still
 * covers, before it is made in place. The journal is emptied when it is full, and before any write
 * that does not go through it.
 */
#pragma once

#include "redundancy/raid/state.h"

/* On success, journal_end() must follow once the change has been written in place. */
int journal_begin(struct raid *raid, const struct band_change *change);
void journal_end(struct raid *raid);

int journal_empty(struct raid *raid);

/* Makes the recorded changes again. A read-only RAID distrusts their regions instead. */
int journal_replay(struct raid *raid);
