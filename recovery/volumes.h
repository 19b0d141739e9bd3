/* Volumes as the engine's commands see them. Calls are locked. */
#pragma once

#include "cache-core/flash/index.h"
#include "cache-core/volume/volume.h"
#include "recovery/engine-internal.h"

struct volume *volume_find(const struct cache *cache, const char *name);
/* A block_filter for the blocks of the volume in `context`. */
bool volume_owns(void *context, const struct entry *entry);

/* Lets go of the backend. No one is using the volume. */
void volume_detach(struct volume *volume);
/* May wait. Drops all that the cache has of a detached volume, and frees it. */
void volume_forget(struct volume *volume);
