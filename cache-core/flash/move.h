/* Copying blocks forward, out of a container that the caller has made busy. */
#pragma once

#include "cache-core/flash/container.h"
#include "cache-core/flash/index.h"

/* Called under the lock for each block: where it should go, or PLACE_NOWHERE to leave it. */
typedef enum placement move_chooser(void *context, const struct entry *entry);

/* Locked; may wait. Each block goes to the stream that its tags ask for. Returns an error if a
 * dirty one could not be moved. Clean ones that find no room are left behind silently. */
int move_blocks(struct cache *cache, struct container *container, bool reclaiming,
                move_chooser *choose, void *context);
