/* Writing and reading the logs' records, and knowing which of them a crash would still need. */
#pragma once

#include "cache-core/delta/state.h"

/* Brackets an update or a deferred write, from before its first record until it has reached the
 * members. Returns -EAGAIN if it `needs_log` and the logs are abandoned. */
int ledger_enter(struct delta *delta, struct update *update, bool needs_log);
/* `owes_flush`: its records must be replayed until the members have been flushed. */
void ledger_leave(struct delta *delta, struct update *update, bool owes_flush);

/* These abandon the logs if they fail. */
int ledger_append(struct delta *delta, struct page_log *log, const void *record, size_t size_bytes,
                  uint64_t *position);
int ledger_mark(struct delta *delta, enum record_type type, uint64_t first_row, mask_t rows);
int ledger_trim(struct delta *delta, struct page_log *log, uint64_t position);
int ledger_commit(struct delta *delta);

/* Reads a delta record. -ENOENT: it has been trimmed. -ENODATA: it is lost. */
int ledger_read(struct delta *delta, uint64_t position, struct delta_record *record,
                uint8_t *difference);

/* Leaves nothing to replay of what began before the call, flushing the members if it must. The
 * caller is not between enter and leave. */
int ledger_checkpoint(struct delta *delta);

/* Returns `err`, after abandoning the logs unless it is 0. */
int ledger_abandon(struct delta *delta, int err);
bool ledger_is_abandoned(struct delta *delta);

/* Begins new logs, unless a row is still stale. */
int ledger_restart(struct delta *delta);
