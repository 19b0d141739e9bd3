/* The repair job. Rebuild restores live data in the order of its class, and hottest first within a
 * class. It keeps no progress of its own: a survey of the layouts says what is left, so it resumes
 * after a restart and starts over after a further failure. Calls are locked.
 */
#pragma once

#include "cache-core/flash/container.h"
#include "recovery/engine-internal.h"

struct diagnosis {
    bool restore; /* it lacks chunks, or has some that are in doubt */
    bool refetch; /* it has clean blocks that only the backend can bring back */
    bool damaged; /* because of a member, as opposed to a change of class */
};

struct diagnosis rebuild_diagnose(struct cache *cache, const struct container *container);

/* May wait. Returns false if there was nothing to do. */
bool rebuild_step(struct engine *engine);

/* May wait. Works, or waits for the job, until `done` is true. Returns -ENOSPC if it gets no
 * further. */
int rebuild_until(struct engine *engine, bool (*done)(struct engine *engine, void *context),
                  void *context, const struct cancel *cancel);

/* The other parts of the job, for rebuild_step(). Each may wait, and returns false if it is idle.
 */
bool refetch_step(struct engine *engine, struct container *container);
bool rebalance_step(struct engine *engine);
bool heat_step(struct engine *engine);
bool scrub_step(struct engine *engine);
