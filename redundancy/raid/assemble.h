/* Works out from the members' headers which of them can be believed. */
#pragma once

#include "redundancy/raid/state.h"

/* Fills in what the headers say: the layout, the members and the regions. */
int raid_assemble(struct raid *raid, const struct raid_setup *setup, struct error *error);
