/* A snapshot restates the whole cache in the journal, so that what lies before it can go.
 *
 * It is spread over ordinary rounds, and gets at least twice the space of the records beside it. A
 * snapshot may take a fifth of the journal: then it always ends before the journal is full, with
 * room left for the one that the next start writes. Calls are locked.
 */
#pragma once

#include "cache-core/cache.h"

struct snapshot *snapshot_create(void);

/* The bytes that a snapshot needs for the containers of this many chunks. */
uint64_t snapshot_base_bytes(const struct geometry *geometry, uint64_t chunks);
/* How many more dirty blocks the journal has room for. */
uint64_t snapshot_dirty_room(const struct cache *cache);
/* The delta layer's pages may go a little beyond that, since without them parity is at risk. */
bool snapshot_has_shelf_room(const struct cache *cache);
/* The room that tags, volumes and new SSDs may take. They too may go a little beyond dirty data, so
 * that busy writers do not keep a command from working. */
uint64_t snapshot_fixed_room_bytes(const struct cache *cache);

/* May wait. Writes a whole snapshot that begins after this call. */
int snapshot_take(struct cache *cache);
/* May wait. Records a volume's tags, which have changed. */
int snapshot_tags(struct cache *cache, struct volume *volume);
/* Forgets one that was under way. */
void snapshot_reset(struct cache *cache);

/* For the committer. */
bool snapshot_wants_round(struct cache *cache);
/* Adds to the round that is about to be cut. */
void snapshot_extend(struct cache *cache, bool client_waits);
void snapshot_note_members(struct cache *cache);
bool snapshot_is_written(const struct cache *cache);
/* Gives its first page, and the joining members that have all of it. */
uint64_t snapshot_finish(struct cache *cache, member_set *joined);
void snapshot_note_anchored(struct cache *cache);
