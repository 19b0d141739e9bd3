/* The engine is an open array with its cache and volumes: all that the layers above use.
 *
 * Calls are thread-safe unless they say otherwise. The caller owns every device, and closes one
 * only after the engine has let go of it. A request that needs background work done does that work
 * itself if no one else is, so the engine also runs on one thread with no jobs at all.
 */
#pragma once

#include "cache-core/job.h"
#include "cache-core/staging-store.h"
#include "cache-core/tag.h"
#include "recovery/status.h"

struct engine;
struct volume;

struct engine_setup {
    struct array_setup array;
    struct staging_store *staging; /* NULL: private memory, lost with the process */
    struct cache_options options;
    uint64_t memory_limit_bytes; /* refuse to start if more is needed; 0: no check */
    bool dataless;               /* for trace replay: the SSDs keep no data, so none is verified */
};

/* Starting and stopping */

/* Replays the journal and staging. Writes nothing if it refuses the devices or the key. */
int engine_open(const struct engine_setup *setup, struct engine **engine, struct error *error);
/* Makes waiting requests and long calls give up with -ESHUTDOWN. */
void engine_interrupt(struct engine *engine);
/* Makes every acknowledged write that the cache holds durable. It waits for no backend. */
int engine_commit(struct engine *engine);
/* Ends the threads, and makes everything durable without draining. No request may be running. */
int engine_stop(struct engine *engine);
/* Does no I/O, so that without engine_stop() it equals the death of the process. */
void engine_free(struct engine *engine);

/* The memory that an array of this plan takes, staging included. */
uint64_t engine_memory_bytes(const struct array_plan *plan, bool encrypted);
/* What a setting comes to on `ssds` SSDs in `domains` failure domains. */
struct protection engine_reduce_protection(struct protection wanted, uint32_t ssds,
                                           uint32_t domains);

/* Background work */

/* Does a bounded piece of a job. Returns false if it should rest: nothing is due just now. */
bool engine_step(struct engine *engine, enum job job);
/* Starts threads that take such steps until engine_stop(). */
int engine_start_threads(struct engine *engine, struct error *error);

/* Volumes */

struct volume_setup {
    const char *name;
    struct device *backend; /* a read-only one makes a read cache, which never destages */
    struct raid *raid;      /* if not NULL, the backend is this RAID, and parity is deferred */
    struct volume_options options;
};

/* Finds the volume by name or creates it, after checking that the backend is as it was left. */
int engine_attach(struct engine *engine, const struct volume_setup *setup, struct volume **volume,
                  struct error *error);
/* Drains the volume, then forgets it with its tags. No request to it may be running. */
int engine_remove_volume(struct engine *engine, struct volume *volume, struct error *error);
/* The same without the drain, so its dirty data is lost. It must not be held. */
void engine_discard_volume(struct engine *engine, struct volume *volume);
/* Forgets a volume that is not attached. Refuses one with dirty data unless `discard` is set. */
int engine_forget_volume(struct engine *engine, const char *name, bool discard,
                         struct error *error);
/* Names every volume that the array knows. `visit` must not call the engine. */
void engine_list_volumes(struct engine *engine,
                         void (*visit)(void *context, const char *name, bool attached,
                                       const struct volume_status *status),
                         void *context);

/* The cached volume. Closing it does nothing. */
struct device *engine_volume_device(struct volume *volume);
/* Counts the times that the backend may have dropped clients' changes. FUA is a write and then a
 * flush, and fails if this has moved meanwhile, as another flush may have taken the error. */
uint32_t engine_volume_losses(const struct volume *volume);
int engine_prefetch(struct volume *volume, uint64_t size_bytes, uint64_t offset);
int engine_set_volume_options(struct volume *volume, const struct volume_options *options,
                              struct error *error);
void engine_volume_status(struct volume *volume, struct volume_status *status);
void engine_query(struct volume *volume, uint64_t size_bytes, uint64_t offset,
                  struct range_status *status);

/* Returns once the backend holds, flushed and with current parity, all that was written before
 * the call. `cancel` may be NULL, here and below. */
int engine_drain(struct volume *volume, const struct cancel *cancel, struct error *error);

/* Brings the backend to a flush point and keeps it there, while writes go on to flash. */
int engine_hold(struct volume *volume, const struct cancel *cancel, struct error *error);
void engine_release(struct volume *volume);

/* Gives the lost ranges in ascending order. */
int engine_list_lost(struct volume *volume,
                     void (*visit)(void *context, uint64_t offset, uint64_t size_bytes),
                     void *context);
/* Serves the backend's older data for every lost range from now on. Durable on return. */
int engine_accept_lost(struct volume *volume, struct error *error);

/* Comes before a change that reaches the backend past the cache, and durably drops the volume's
 * clean blocks. */
int engine_distrust_backend(struct volume *volume, struct error *error);

/* Removes the tags of each source in the bit mask `replace_sources`, then lays `tags` over what is
 * left, in order. A tag that sets nothing clears its range. Durable on return. */
int engine_tag(struct volume *volume, const struct tag *tags, size_t count,
               uint32_t replace_sources, struct error *error);
/* Gives the tags in ascending order, in memory that the caller frees. */
int engine_list_tags(struct volume *volume, struct tag **tags, size_t *count);

/* The array */

int engine_set_options(struct engine *engine, const struct cache_options *options,
                       struct error *error);
void engine_status(struct engine *engine, struct engine_status *status);

/* Takes back a member that dropped out, or overwrites any other device and makes it a new SSD.
 * `name` receives its name. Data moves to it in the background. */
int engine_add(struct engine *engine, struct device *device, const char *domain,
               char name[MEMBER_NAME_BYTES], struct error *error);
/* Moves a member's data away and forgets it; its device is free on return. Refuses what would
 * lose dirty data. */
int engine_remove(struct engine *engine, const char *name, const struct cancel *cancel,
                  struct error *error);
/* Overwrites `device`, which takes over the member's name and domain. After -EINPROGRESS or
 * -ESHUTDOWN it is a member, and the old one leaves in the background, once no lost data depends on
 * it. One that is out already is given up at once. */
int engine_replace(struct engine *engine, const char *name, struct device *device,
                   const struct cancel *cancel, struct error *error);
/* The device is overwritten, and replaces an SSD, when one is out. */
int engine_add_spare(struct engine *engine, struct device *device, struct error *error);
/* Returns -EBUSY if it has been taken. */
int engine_remove_spare(struct engine *engine, struct device *device);

/* Returns once the status is `whole`, or fails if it cannot become so. */
int engine_wait_whole(struct engine *engine, const struct cancel *cancel, struct error *error);
/* Verifies every copy of everything, and repairs what it can. On an array that was opened
 * read-only, it counts what it would repair. */
int engine_scrub(struct engine *engine, const struct cancel *cancel, struct scrub_status *result,
                 struct error *error);
int engine_change_key(struct engine *engine, const struct user_key *key, struct error *error);
