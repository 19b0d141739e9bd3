/* The staged strips, as rounds see them.
 *
 * A strip stays in its buffer until all of it is durable, and only a round writes it to flash. So
 * a member that fails meanwhile takes nothing with it: the strip is given another, and written
 * again. Calls are locked.
 */
#pragma once

#include "cache-core/flash/container.h"

/* What a round writes besides the journal. */
struct parity_job {
    uint32_t strips;
    uint32_t parity;
    uint8_t *data[MAX_STRIPS];
    chunk_ref chunks[MAX_PARITY];
};

struct round_data {
    struct array_io *ios;
    size_t io_count;
    struct parity_job *parity_jobs;
    size_t parity_job_count;
    chunk_ref *begun; /* chunks that get their first, partial write */
    size_t begun_count;
};

/* Seals every container, and gives staged strips new members for those that they lost. */
void staged_regroup(struct cache *cache);
/* Freezes all that is staged, and lists the writes for it. */
void staged_cut(struct cache *cache, struct round_data *data);
/* Frees the buffers whose strips are complete as of this durable round. */
void staged_release(struct cache *cache, uint64_t round);
/* With no member left: forgets what is staged. */
void staged_discard(struct cache *cache);
