/* Restoring a container: giving it the chunks that it lacks, and mending those that it has.
 *
 * Rebuild, class changes, rebalancing, scrub and start-up are all this one operation. New chunks
 * are written and flushed before the layout that names them is recorded, and a chunk that is in use
 * is only ever written where it is wrong.
 */
#pragma once

#include "cache-core/flash/container.h"
#include "recovery/status.h"

struct restore_request {
    bool reshape; /* to what its class calls for */
    bool promote; /* to class 2 */
    bool verify;  /* every copy, and the parity */
    /* After a crash: wrong data is no one's fault, and no chunk may be taken. */
    bool at_start;
    bool staged; /* the last process's staging may have the blocks */
    /* Moves one strip's copy between two members, if they differ. */
    uint32_t move_strip;
    uint32_t move_from;
    uint32_t move_to;
    struct scrub_status *tally; /* may be NULL */
};

/* Locked. True if blocks of the container wait for a member that is away. The rest of it then
 * cannot end any doubt. */
bool restore_awaits_member(const struct cache *cache, const struct container *container);

/* Locked; may wait. The container is available. Returns -EAGAIN if the members changed meanwhile or
 * a dirty block turned out to be lost, and -ENOSPC if there is no room; the layout is then as it
 * was. */
int restore_container(struct cache *cache, struct container *container,
                      const struct restore_request *request);

/* Locked; may wait. Verifies and mends a container, unless it is empty or still on its way to
 * flash. Returns -EBUSY if another thread has it, and otherwise as above. */
int restore_verify(struct cache *cache, struct container *container, struct scrub_status *tally);
