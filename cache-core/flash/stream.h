/* Streams fill open containers, strip by strip, in staging buffers. staged.h takes it from there.
 * Calls are locked, but for stream_read(). */
#pragma once

#include "cache-core/flash/container.h"

struct streams *streams_open(struct cache *cache);
void streams_close(struct streams *streams);

/* Gives the stream's next slot, and its memory. Returns -EAGAIN if it needs a round to free a
 * buffer, or -ENOSPC. With `use_reserve` it may take the chunks kept for copying forward. */
int stream_reserve(struct cache *cache, enum stream stream, bool use_reserve, slot_t *slot,
                   uint8_t **memory);
/* The slot from stream_reserve() now holds a block. */
void stream_advance(struct cache *cache, enum stream stream);

/* The memory of a slot that may be overwritten, because no round or destage has seen it; or NULL.
 */
uint8_t *stream_rewritable(struct cache *cache, slot_t slot);
/* Keeps the slot from being overwritten. Returns false if it is durable already. */
bool stream_freeze(struct cache *cache, slot_t slot);
bool stream_is_durable(const struct cache *cache, slot_t slot);

/* Copies staged blocks. Returns false if the strip is not staged. */
bool stream_read(struct cache *cache, slot_t first, uint32_t count, uint8_t *out);

/* The container that the stream is filling, or NULL. */
const struct container *stream_container(const struct cache *cache, enum stream stream);
/* Seals the stream's container, if it has one. Returns false if not. */
bool stream_seal(struct cache *cache, enum stream stream);
/* True if a sealed container is waiting for a round. */
bool streams_hold_sealed(const struct cache *cache);
/* True if enough is staged for a round to be worth it. */
bool streams_want_round(const struct cache *cache);
