/* Reads go straight to the members and take no lock. What a member cannot give is worked out from
 * parity and deltas, and written back if the member is still in use.
 */
#pragma once

#include "redundancy/raid/state.h"

int read_range(struct raid *raid, void *buffer, uint64_t size_bytes, uint64_t offset);
