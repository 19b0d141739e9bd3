/* Placement chooses the members for a container's chunks, and keeps their domains apart. */
#pragma once

#include "redundancy/layout.h"

struct placer {
    struct array *array;
    const struct topology *topology;
    uint64_t serial;  /* the container's, which with the strip is its key on the ring */
    uint32_t comfort; /* members with more free chunks than this are tried first */
    uint32_t reserve; /* free chunks to leave on each member */
    bool use_log;     /* for copies beyond the first */
    /* A bit for each strip with a lost block. The fault may pass, so these give up no chunk. */
    uint32_t lost_strips;
    /* Gives a stand-in for each chunk instead of taking one, to see what a layout lacks. */
    bool dry_run;
};

uint64_t placement_key(uint64_t serial, uint32_t strip);

/* Adds copies of a strip until it has that many. Returns -ENOSPC, having added what it could. */
int placement_fill_copies(const struct placer *placer, struct layout *draft, uint32_t strip,
                          uint32_t copies);

/* Adds a strip whose first copy is in a domain of its own. Changes nothing on failure. */
int placement_add_strip(const struct placer *placer, struct layout *draft, uint32_t copies);

/* Changes the draft to give `protection` on online members, keeping the chunks that can stay.
 * Strips outside `live_strips` matter to parity alone. A strip that cannot be read stays as it is,
 * and a copy on a member that is out stays until a new one is made.
 * Returns -ENOSPC for lack of room; the caller gives back what was taken by then. */
int placement_reshape(const struct placer *placer, struct layout *draft,
                      struct protection protection, uint32_t live_strips);

/* Gives back the draft's chunks that `old` does not have. */
void placement_undo(struct array *array, const struct layout *draft, const struct layout *old);
