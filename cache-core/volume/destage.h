/* Destage writes dirty blocks to the backend, flushes it, and only then marks them clean.
 *
 * One thread at a time is a volume's destager. Calls are locked, and may wait.
 */
#pragma once

#include "cache-core/volume/batch.h"

/* Waits for the role. */
int destager_take(struct volume *volume, const struct cancel *cancel);
void destager_leave(struct volume *volume);
/* Forgets the batch that was under way. */
void destager_drop_batch(struct volume *volume);

enum destage_pace {
    PACE_IDLE, /* stops as soon as a client needs the backend */
    PACE_URGENT,
    PACE_DRAIN,   /* takes short steps beside busy clients */
    PACE_AWAITED, /* a drain that a client's request waits for */
};

/* For the destager: a fraction of a second's work. Returns -ENOENT if it found nothing to write,
 * and -EBADMSG if ordered mode is stuck behind a lost block. */
int destage_turn(struct volume *volume, enum batch_scope scope, enum destage_pace pace);

/* For a writer at the limit, when the role is free: one turn. */
int destage_help(struct volume *volume);

/* A turn for the volume that needs it most. Returns false if none does. */
bool destage_step(struct cache *cache);
