/* Filling the tables of containers from the journal, at start-up. */
#pragma once

#include "cache-core/flash/container.h"

/* Sets a container, or frees it if `layout` is NULL, without any checks. */
int container_restore(struct cache *cache, container_id_t id, const struct container *fields,
                      const struct layout *layout);
/* The strip's slots may be in use. */
void containers_extend(struct cache *cache, uint32_t strip);
/* Claims the strips and chunks. Returns -EBADMSG if it had to drop a container
 * that shares one with another. */
int containers_finish_restore(struct cache *cache);
