/* Steps for the cases in which copies of dirty data cannot be read for a while. */
#pragma once

#include "tests/sim/cases/steps.h"

extern const struct range guarded;
extern const struct range elsewhere;

/* Serving, past the tolerance, with `guarded` dirty in sealed containers. */
struct world *serve_protected_by(uint32_t ssd_count, struct protection protection);

/* Reads of its chunks fail, while its superblocks and its journal go on working. */
void hide_chunks(struct world *world, uint32_t slot);
void show_chunks(struct world *world, uint32_t slot);
/* Where the disk has that block of the volume, or 0. */
uint64_t find_copy(struct world *world, uint32_t slot, uint64_t offset);
/* Makes the first block of `guarded` unreadable on every SSD that has it. Returns the last one. */
uint32_t hide_first_block(struct world *world);
/* Loses the disk, and writes `elsewhere` so that the array notices. */
void take_out(struct world *world, uint32_t slot);
