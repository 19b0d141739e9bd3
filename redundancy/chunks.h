/* Taking and freeing chunks. Calls are thread-safe, and only chunks_trim() does I/O. */
#pragma once

#include "redundancy/array.h"

/* Takes a chunk from one of `members` that has more than `reserve` free. The ring chooses by `key`,
 * passing over members that are fuller than the rest. Returns NO_CHUNK if none has room. */
chunk_ref chunks_take(struct array *array, uint64_t key, member_set members, uint32_t reserve);
/* For start-up: marks a chunk as in use. False if it is no chunk, or is in use already. */
bool chunks_claim(struct array *array, chunk_ref chunk);
/* For start-up: the chunks that were not claimed are free. */
void chunks_finish_claims(struct array *array);

/* Counts a chunk as soon to be free, so that nothing more is evicted in its place. */
void chunks_retire(struct array *array, chunk_ref chunk);
void chunks_free_retired(struct array *array, chunk_ref chunk);
/* For a chunk that nothing has pointed at. */
void chunks_give_back(struct array *array, chunk_ref chunk);

/* The members among these whose free and retiring chunks are fewer than `least`. */
member_set chunks_short(struct array *array, member_set members, uint32_t least);
/* True if one of these members has no more than `reserve` chunks free right now. */
bool chunks_exhausted(struct array *array, member_set members, uint32_t reserve);
uint64_t chunks_free(struct array *array, member_set members);
/* The free and retiring chunks of these members, beyond `least` on each. */
uint64_t chunks_spare(struct array *array, member_set members, uint32_t least);
/* True if a chunk of `from` belongs on `to`: the ring says so, and `to` is the emptier. */
bool chunks_should_move(struct array *array, uint64_t key, uint32_t from, uint32_t to,
                        bool by_ring);

/* Trims one free chunk that is not about to be reused. False if there is none. */
bool chunks_trim(struct array *array);
