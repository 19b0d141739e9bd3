/* Lost blocks stay in the index, dirty and unreadable, so that they give EIO, can be named, and
 * come back if their SSDs do. */
#pragma once

#include "recovery/engine-internal.h"

/* Locked. Brings the marks up to date with the members. It does no I/O. */
void lost_review(struct engine *engine);

/* Not locked. Reads the volume's lost blocks again, which unmarks those whose fault has passed. */
int lost_retry(struct volume *volume, const struct cancel *cancel);

/* Locked. True if lost data could come back with this member. */
bool lost_depends_on(struct cache *cache, uint32_t member);
