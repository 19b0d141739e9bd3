/* Lost blocks stay in the index, dirty and unreadable, so that they give EIO, can be named, and
 * come back if their SSDs do. */
#pragma once

#include "recovery/engine-internal.h"

/* Locked. Brings the marks up to date with the members. It does no I/O. */
void lost_review(struct engine *engine);

/* Locked. True if lost data could come back with this member. */
bool lost_depends_on(struct cache *cache, uint32_t member);
