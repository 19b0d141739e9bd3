/* A layout says where a container's chunks are.
 *
 * A container has up to four strips, each a chunk's worth of blocks. A strip has copies in
 * different failure domains. A container with parity has at most one copy of each strip, and all
 * its chunks are in different domains. Readers share a published layout, so it never changes.
 */
#pragma once

#include "common/bytes.h"
#include "redundancy/array.h"

enum {
    MAX_STRIPS = 4,
    MAX_LAYOUT_CHUNKS = MAX_STRIPS * MAX_MEMBERS + MAX_PARITY,
};

struct layout {
    uint64_t round; /* by the end of which its chunks were all written */
    uint8_t strips;
    uint8_t parity;
    uint8_t copies[MAX_STRIPS];
    chunk_ref parity_chunks[MAX_PARITY]; /* NO_CHUNK for one that is gone */
    chunk_ref chunks[][MAX_STRIPS];      /* by copy, then strip */
};

/* A layout with room for every copy, to be changed before it is published. */
union layout_draft {
    struct layout layout;
    uint8_t room[sizeof(struct layout) + sizeof(chunk_ref[MAX_MEMBERS][MAX_STRIPS])];
};

/* `from` may be NULL, for an empty one. */
struct layout *layout_draft(union layout_draft *draft, const struct layout *from);
/* A copy of just the right size, for free(). */
struct layout *layout_publish(const struct layout *draft);

void layout_add_copy(struct layout *draft, uint32_t strip, chunk_ref chunk);
/* Keeps only the copies on these members. */
void layout_keep_copies(struct layout *draft, uint32_t strip, member_set members);

member_set layout_strip_members(const struct layout *layout, uint32_t strip);
member_set layout_parity_members(const struct layout *layout);
member_set layout_members(const struct layout *layout);
/* The strip's copy on a member that has one. */
chunk_ref layout_copy_on(const struct layout *layout, uint32_t strip, uint32_t member);
size_t layout_list_chunks(const struct layout *layout, chunk_ref chunks[MAX_LAYOUT_CHUNKS]);
bool layout_has_chunk(const struct layout *layout, chunk_ref chunk);

/* How many of `members` may yet fail before the strip cannot be read; negative if it cannot now. */
int layout_strip_tolerance(const struct layout *layout, uint32_t strip, member_set members);

void layout_encode(struct encoder *out, const struct layout *layout);
/* Returns NULL for one that is malformed. */
struct layout *layout_decode(struct decoder *in, union layout_draft *draft);
