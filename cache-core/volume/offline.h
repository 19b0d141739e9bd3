/* Going on without any SSD.
 *
 * No SSD can record that the backends move on, so the state folder does, in two steps. First the
 * clean blocks are declared void, which lets the dirty ones be destaged: from staging, and from
 * members that still answer reads. Once nothing is dirty, everything is declared void, and requests
 * pass through.
 */
#pragma once

#include "cache-core/cache.h"

/* Locked; may wait. Returns 0 at once while the array is up, or once requests may pass through.
 * Returns -EIO while dirty data is lost, or the state folder cannot be written. */
int offline_pass_through(struct cache *cache);

/* Locked; may wait. Once requests pass through, drops the blocks that the index still names, which
 * takes too long for a request. Must come before an SSD joins. Returns false if there were none. */
bool offline_sweep(struct cache *cache);
