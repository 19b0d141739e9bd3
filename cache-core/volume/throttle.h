/* The throttle slows writers down to the speed of destage as dirty data nears its limit.
 *
 *   share of the limit:  0 ........ 80% ..... 90% ........ 92% ............. 100%
 *                                   destage   destage      writers are paced  writers wait, then
 *                                   may stop  must start   more and more      go round the cache
 *
 * Calls are locked.
 */
#pragma once

#include "cache-core/volume/volume.h"

enum {
    DESTAGE_STOP_PERCENT = 80,
    DESTAGE_START_PERCENT = 90,
};

/* In blocks. */
uint64_t throttle_dirty_limit(const struct cache *cache);
/* How near the volume is to the nearest of its limits, in percent. */
uint64_t throttle_load_percent(const struct volume *volume);

bool throttle_applies(const struct volume *volume);
/* May wait. Returns -ENOSPC if the write should not be cached. */
int throttle_wait(struct volume *volume, struct span span);
