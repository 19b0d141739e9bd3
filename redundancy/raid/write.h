/* Writes that keep parity current. Each row is updated by whichever way reads less. */
#pragma once

#include "redundancy/raid/state.h"

int write_range(struct raid *raid, const void *buffer, uint64_t size_bytes, uint64_t offset);

/* Comes before every write of a client's data. */
void write_note_client(struct raid *raid);
