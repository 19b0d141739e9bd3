/* The delta layer turns a small RAID write into a data write and a delta, and updates parity later.
 *
 * It stands between one cached volume and its RAID. Calls are thread-safe. The cache never has two
 * writes to one block in flight.
 */
#pragma once

#include "cache-core/shelf.h"
#include "common/device.h"
#include "common/options.h"
#include "common/runtime.h"

struct raid;
struct delta;

struct delta_setup {
    struct runtime *runtime;
    struct raid *raid;
    struct shelf *shelf;
    struct volume_options options;
    /* Stays the same for as long as the shelf loses no uncommitted change, and never returns to an
     * earlier value: a random number that lives in staging. */
    uint64_t shelf_epoch;
};

/* Loads the shelf, and puts right what a crash left. */
int delta_open(const struct delta_setup *setup, struct delta **delta, struct error *error);
/* Makes the deltas durable for a clean stop. Parity stays stale. */
int delta_stop(struct delta *delta);
/* Does no I/O. Comes before raid_free(). */
void delta_free(struct delta *delta);
void delta_set_options(struct delta *delta, const struct volume_options *options);

/* The RAID, as the cache must use it from now on. Its writes keep parity current. */
struct device *delta_device(struct delta *delta);

/* Writes one block whose present contents on the RAID are `current`, deferring parity if it can.
 * A wrong `current` makes parity wrong: after a failed write or flush, or a crash in the middle of
 * a write, the caller no longer knows it. */
int delta_write(struct delta *delta, uint64_t block, const void *current, const void *data);

/* True if the block has a delta against `base`, so that delta_patch() would succeed now. A delta
 * outlives the update of its parity for a while, but then the next write starts a new one, against
 * that write's `current`. */
bool delta_applies(struct delta *delta, uint64_t block, const void *base);

/* Turns `base` into the block's present contents. On failure (-ENOENT: no delta against this base)
 * the buffer is undefined, and the caller reads the RAID. */
int delta_patch(struct delta *delta, uint64_t block, void *base);

/* The cleaner. Does a bounded piece of work, and returns false if there was none to do. */
bool delta_step(struct delta *delta, bool idle);

/* Returns once the parity of everything written before the call is current and flushed. Writes
 * that the members have dropped are still for the device's next flush to report. */
int delta_drain(struct delta *delta);

struct delta_status {
    uint64_t stale_stripes;
    uint64_t deltas;
    uint64_t stored_bytes;
    uint64_t deferred_writes;
};
struct delta_status delta_status(struct delta *delta);
