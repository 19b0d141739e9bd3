/* I/O to the members, and what follows when it fails.
 *
 * A member that fails a write or a flush is taken out, unless that would leave too few. Then the
 * writes that failed wait in a backlog, and nothing else is written or flushed until they have
 * landed, so that a passing outage leaves no row half written.
 */
#pragma once

#include "redundancy/raid/state.h"

struct member_request {
    uint32_t member;
    void *buffer;
    uint64_t size_bytes;
    uint64_t offset;
    int result; /* -ENODEV if the member is out, or does not hold these rows yet */
};

/* Gives a member a time-out if it has none, so that a hung disk cannot stop the RAID. */
void members_set_timeout(struct device *device);

/* Runs the requests at once. Returns the members in use that failed one. */
mask_t members_run(struct raid *raid, enum device_op op, struct member_request *requests,
                   size_t count);

/* The RAID is `immediate` while all its members are, which can change. Needs the mutex. */
void members_note_speed(struct raid *raid);

/* Takes all of them out, or returns false if the RAID cannot do without them. `reason` says what
 * they did, or is NULL if they have not failed. */
bool members_drop(struct raid *raid, mask_t members, const char *reason);

/* For members that failed a read: takes out those that answer no read at all. Returns the ones
 * among them that had to stay. */
mask_t members_probe(struct raid *raid, mask_t members);
/* The same for those whose reads timed out, without waiting for them once more. */
mask_t members_drop_hung(struct raid *raid, const struct member_request *requests, size_t count);

/* Succeeds once every member that is still in use has its data, and the others are known durably to
 * be out. */
int members_write(struct raid *raid, struct member_request *requests, size_t count);

/* Lands the backlog, if any of it lies in these rows. */
int members_catch_up(struct raid *raid, uint64_t first_row, uint64_t end_row);
void members_free_backlog(struct raid *raid);
