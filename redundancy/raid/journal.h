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

/* Returns the size of the record that `bytes` begin with, or 0 if there is none. Of `change`, the
 * cells are left unset: the changed blocks follow the record's first block, row by row. */
uint64_t journal_decode(const struct raid_layout *layout, uint64_t epoch, const uint8_t *bytes,
                        uint64_t size_bytes, struct band_change *change);
