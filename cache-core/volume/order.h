/* The order of a volume's dirty blocks, for ordered mode.
 *
 * An epoch is the writes between two of the client's flushes. A power cut may keep any part of the
 * last one, so destage may write an epoch in any order, but only once all before it are flushed.
 * Calls are locked. Those that take a slot accept a NULL order, which holds nothing.
 */
#pragma once

#include "cache-core/cache.h"

struct order;

struct order *order_create(struct cache *cache);
void order_free(struct order *order);

int order_push(struct order *order, slot_t slot, uint64_t now_ns);
/* Another slot takes this one's place in the queue. */
void order_hand_over(struct order *order, slot_t from, slot_t to);
void order_remove(struct order *order, slot_t slot);
bool order_find_epoch(const struct order *order, slot_t slot, uint32_t *epoch);
bool order_is_before_flush(const struct order *order, slot_t slot);

/* Ends the open epoch, unless it is empty. */
void order_close_epoch(struct order *order);
/* For start-up: the epoch of the next push, which is not before those so far. */
void order_set_epoch(struct order *order, uint32_t epoch);

/* Places in the queue count upward, and wrap. */
uint32_t order_head(const struct order *order);
uint32_t order_tail(const struct order *order);
/* The first place of the open epoch. */
uint32_t order_open_place(const struct order *order);
/* The place after the oldest epoch, or after `most` places of it. */
uint32_t order_oldest_end(const struct order *order, uint32_t most);
/* NO_SLOT for a place that has been given up. */
slot_t order_slot_at(const struct order *order, uint32_t place);
/* True if something is left before this place. */
bool order_has_before(const struct order *order, uint32_t place);
/* The age of the oldest block. */
uint64_t order_lag_s(const struct order *order, uint64_t now_ns);

/* A number for each slot, shared by all orders. Replay keeps the epochs here. NULL without memory.
 */
uint32_t *order_places(struct cache *cache);
void order_free_places(struct cache *cache);
