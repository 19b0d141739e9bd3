/* A container's class, and the redundancy that it should have for it. Calls are locked. */
#pragma once

#include "cache-core/flash/container.h"

enum data_class container_class(const struct container *container);

/* What a container of this class and size gets from the present members. */
struct protection class_protection(const struct cache *cache, enum data_class data_class,
                                   uint32_t strips);
struct placer class_placer(struct cache *cache, uint64_t serial, enum data_class data_class);
/* The class whose redundancy it needs: a dirty one in class 0 gets class 1's if that is stronger.
 */
enum data_class container_protected_as(const struct cache *cache,
                                       const struct container *container);

/* A member with some of its dirty data is leaving. That may be the only good copy, so the others
 * must be verified first. */
bool container_is_giving_up_dirty_copy(const struct cache *cache,
                                       const struct container *container);

/* Some of its chunks may be wrong, so it must be verified before it gives up any. */
bool container_is_in_doubt(const struct cache *cache, const struct container *container);

/* How many members may fail, counting no copy that is in doubt. Negative if it has too few already.
 */
int container_strip_tolerance(const struct cache *cache, const struct container *container,
                              uint32_t position);

enum shortfall {
    SHORTFALL_NONE,
    SHORTFALL_SURPLUS, /* it has chunks that it does not need */
    SHORTFALL_CHUNKS,  /* it needs new ones, or those that stay must be verified */
};

/* Compares a sealed container with what it should be, and leaves that in `draft`. */
enum shortfall container_shortfall(struct cache *cache, const struct container *container,
                                   union layout_draft *draft);

/* May wait. Frees the containers that have become empty, and the copies of those now clean. */
void containers_settle(struct cache *cache);

/* The strips that are neither staged nor readable from the members, a bit for each. */
uint32_t container_unreadable_strips(const struct cache *cache, const struct container *container);
/* Marks the dirty blocks of all such strips as lost, if the members changed since the last call. */
void containers_mark_lost(struct cache *cache);
/* The strips with a client's data that is marked as lost, a bit for each. */
uint32_t container_lost_strips(const struct cache *cache, const struct container *container);
