/* What a device held before each of its unflushed changes, so that a power cut can take them back.
 *
 * Changes go to the device as usual, so the death of the process loses none. The log does no
 * locking: the caller lets one change, with its record, happen at a time.
 */
#pragma once

#include <sys/queue.h>

#include "common/device.h"
#include "common/fault/dice.h"

struct undo_log {
    TAILQ_HEAD(undo_records, undo_record) records; /* oldest first */
    uint64_t held_bytes;
    uint64_t recorded; /* ever */
};

void undo_log_init(struct undo_log *log);

/* Call before changing a range. As in a drive's cache, the oldest changes become durable by
 * themselves when the log is full. */
int undo_log_record(struct undo_log *log, struct device *device, uint64_t size_bytes,
                    uint64_t offset);
/* Forgets the first `recorded` changes ever made. */
void undo_log_settle(struct undo_log *log, uint64_t recorded);

/* Tears each change with `tear_rate`, or else keeps it with `keep_rate`, or else takes it back.
 * Every sector ends up as one of its versions. Empties the log. */
int undo_log_cut(struct undo_log *log, struct device *device, struct dice *dice, double keep_rate,
                 double tear_rate);
