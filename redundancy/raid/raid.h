/* RAID-5 and RAID-6 over 3 to 16 members, with rotating parity.
 *
 * Parity that a crash may have left wrong is resynced before it is trusted: until then, a block
 * that could only come from it gives EIO. Calls are thread-safe unless they say otherwise. The
 * caller owns every device, and closes one only after the RAID has let go of it. A call that waits
 * for background work does that work itself, so the RAID also runs on one thread.
 */
#pragma once

#include "common/device.h"
#include "common/runtime.h"
#include "redundancy/array-setup.h"

enum {
    RAID_MIN_MEMBERS = 3,
    RAID_MAX_MEMBERS = 16,
    RAID_MAX_PARITY = 2,
};

struct raid;

/* Making and recognising members */

struct raid_format_request {
    struct runtime *runtime;
    struct device *const *members; /* become member0, member1, ... */
    uint32_t member_count;
    uint32_t level;       /* 5 or 6 */
    uint64_t chunk_bytes; /* a power of two from 4 KiB to 1 MiB; 0: 64 KiB */
};

struct raid_shape {
    uint32_t level;
    uint32_t member_count;
    uint64_t chunk_bytes;
    uint64_t member_bytes; /* that each member must have */
    uint64_t size_bytes;   /* of the RAID as a device */
};

/* Does no I/O: of the devices, only `path` and `size_bytes` are used. */
int raid_plan(const struct raid_format_request *request, struct raid_shape *shape,
              struct error *error);

/* Overwrites the members' headers. Unless they read as zeros, parity is made right in the
 * background once the RAID is open. */
int raid_format(const struct raid_format_request *request, struct uuid *uuid, struct error *error);

struct raid_label {
    struct uuid raid;
    char name[MEMBER_NAME_BYTES]; /* "member0" */
    struct raid_shape shape;
    uint64_t generation; /* rises with each writing of the headers */
};

/* Returns -ENODATA for a device of no RAID, -EBADMSG if its headers are damaged, and
 * -EPROTONOSUPPORT for a newer format. */
int raid_read_label(struct device *device, struct raid_label *label, struct error *error);

/* Starting and stopping */

struct raid_setup {
    struct runtime *runtime;
    struct device *const *members; /* in any order; absent ones leave it degraded */
    uint32_t member_count;
    bool read_only; /* nothing is written, and the device refuses writes */
    /* The delta layer will open this RAID and may account for its stale stripes, so raid_step()
     * leaves them alone until it has. */
    bool awaits_deltas;
};

/* Refuses members of different RAIDs, and too few to serve, with nothing written. Then it finishes
 * any writes that a crash interrupted while the RAID was degraded. */
int raid_open(const struct raid_setup *setup, struct raid **raid, struct error *error);
/* Makes long calls give up with -ESHUTDOWN. */
void raid_interrupt(struct raid *raid);
/* Flushes, and records what needs no resync. Nothing else may be running, and the delta layer, if
 * any, has been stopped. */
int raid_stop(struct raid *raid);
/* Does no I/O, so that without raid_stop() it equals the death of the process. */
void raid_free(struct raid *raid);

/* For a stop, once the clients are gone: no flush fails for what an earlier process left in an
 * absent member's cache. The headers still show those writes to the next start. */
void raid_excuse_absent(struct raid *raid);

/* The RAID as a device, with `stripe_bytes` and an identity made from its UUID. Closing it does
 * nothing. */
struct device *raid_device(struct raid *raid);

/* Background work and administration */

/* Does a bounded piece of resync, rebuild or bitmap upkeep, yielding to clients. Returns false if
 * nothing is due: call it again within a second. */
bool raid_step(struct raid *raid);

/* A long call gives up with -ECANCELED soon after `*cancelled` is set. It may be NULL. */

/* Overwrites `device`, which takes over the name, and returns once that is durable; the rebuild
 * goes on in the background, and resumes after a restart. `device` may be the member's own, after
 * it has failed. The former device is free on return. Refuses to give up a working member that
 * the RAID cannot do without. */
int raid_replace(struct raid *raid, const char *name, struct device *device,
                 const _Atomic bool *cancelled, struct error *error);

/* Returns once the status is `whole`, or fails if it cannot become so. */
int raid_wait(struct raid *raid, const _Atomic bool *cancelled, struct error *error);

struct raid_scrub_status {
    bool running;
    uint64_t passes;     /* completed */
    uint64_t done_bytes; /* this and the rest: of the running pass, or else of the last */
    uint64_t total_bytes;
    uint64_t repaired_blocks;
    uint64_t lost_blocks; /* unreadable, and beyond repair */
    /* Their parity differed, and no block could be blamed. It was made to match the data, which may
     * be corrupt. These count among the repaired. */
    uint64_t mismatched_rows;
};

/* Reads every stripe, checks its parity and repairs what it can. On a RAID that was opened
 * read-only, it counts what it would repair. */
int raid_scrub(struct raid *raid, const _Atomic bool *cancelled, struct raid_scrub_status *result,
               struct error *error);

/* Status. Counters start at zero with the process. */

enum raid_health {
    RAID_HEALTHY,    /* every member is online */
    RAID_DEGRADED,   /* a member is out, and nothing is being rebuilt */
    RAID_REBUILDING, /* a member is being rebuilt */
    RAID_FAILED,     /* more members are out than parity covers, or blocks are lost */
};

enum raid_member_health {
    RAID_MEMBER_ONLINE,
    RAID_MEMBER_REBUILDING,
    RAID_MEMBER_FAILED,
    RAID_MEMBER_MISSING,
};

struct raid_member_status {
    char name[MEMBER_NAME_BYTES];
    const struct device *device; /* NULL when missing */
    enum raid_member_health health;
    uint64_t rebuilt_bytes; /* of shape.member_bytes, while rebuilding */
    uint64_t read_bytes;
    uint64_t written_bytes;
    uint64_t reads;
    uint64_t writes;
    uint64_t io_errors;
};

struct raid_status {
    struct uuid uuid;
    struct raid_shape shape;
    enum raid_health health;
    bool whole;                  /* every member is online, and no resync is waiting */
    uint32_t tolerated_failures; /* how many more members may fail */
    /* Stripes whose parity is not trusted until it is resynced. Those that the delta layer accounts
     * for are in its own status instead. */
    uint64_t unsynced_stripes;
    uint64_t lost_bytes; /* that give EIO until they are written again */
    uint64_t full_stripe_writes;
    uint64_t read_modify_writes;
    uint64_t reconstruct_writes;
    uint64_t reconstructed_blocks; /* read from parity */
    struct raid_scrub_status scrub;
    struct raid_member_status members[RAID_MAX_MEMBERS];
};

void raid_status(struct raid *raid, struct raid_status *status);

/* Gives the lost ranges in ascending order. `visit` must not call the RAID. */
int raid_list_lost(struct raid *raid,
                   void (*visit)(void *context, uint64_t offset, uint64_t size_bytes),
                   void *context);
/* Makes every lost range read as zeros from now on. Durable on return. */
int raid_accept_lost(struct raid *raid, struct error *error);
