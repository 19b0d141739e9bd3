/* Changing what a slot holds, with every count that follows from it. Calls are locked.
 *
 * Those that record their change need room in the open round first: see commit_make_room().
 */
#pragma once

#include "cache-core/cache.h"
#include "cache-core/flash/index.h"

/* True for a block that the journal does not know, and that is gone after a restart. */
static inline bool entry_is_transient(const struct entry *entry)
{
    return (entry->flags & ENTRY_PATCHED) || key_space(entry->key) == SPACE_BASE;
}

static inline bool entry_is_clean(const struct entry *entry)
{
    return (entry->flags & (ENTRY_LIVE | ENTRY_DIRTY)) == ENTRY_LIVE;
}

/* True if the slot still holds the block that `entry` describes, whatever its flags are now. */
bool block_is_still(const struct cache *cache, const struct entry *entry, struct entry *now);

/* These record nothing. */
void block_set(struct cache *cache, const struct entry *entry);
void block_remove(struct cache *cache, slot_t slot, enum departure departure);
/* For replay: counts a slot that the index holds already. */
void block_count_restored(struct cache *cache, const struct entry *entry);

/* These record. */
void block_update(struct cache *cache, const struct entry *entry);
void block_drop(struct cache *cache, slot_t slot);
/* The backend holds this version, flushed. */
void block_mark_clean(struct cache *cache, slot_t slot);

/* May wait. Shows the visitor every block that stays cached from the call to its return. It may
 * change or drop the block, and has room for a record. */
typedef void block_visitor(void *context, const struct entry *entry);
void blocks_visit(struct cache *cache, block_visitor *visit, void *context);

/* May wait. Drops each such block that the filter picks. */
typedef bool block_filter(void *context, const struct entry *entry);
void blocks_drop_if(struct cache *cache, block_filter *doomed, void *context);
