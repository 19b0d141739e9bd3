/* Staging holds the strips and the journal records that are not yet durable, in memory that
 * outlives the process. Calls are locked.
 *
 * A record counts from the single store that extends its round, and a block's data is in place
 * before its record, so the process may die between any two instructions.
 */
#pragma once

#include "cache-core/cache.h"
#include "common/bytes.h"

struct staging;

#define NO_STRIP UINT32_MAX

uint64_t staging_bytes(const struct geometry *geometry, uint64_t journal_bytes);

/* Leaves what the last process staged untouched. New records stay private until staging_adopt(). */
int staging_open(const struct geometry *geometry, const struct array_shape *shape,
                 struct staging_store *store, struct staging **staging, struct error *error);
void staging_close(struct staging *staging);

/* What the last process left. */
struct staged_past {
    uint64_t written_round;   /* the last one that it had flushed to the journal */
    struct decoder rounds[2]; /* the records of the next two */
};

/* Returns -ENOENT unless staging continues this journal, and -EBADMSG if it is damaged. */
int staging_find_past(const struct staging *staging, uint64_t log_id, struct staged_past *past);
/* The buffer in which the last process staged a strip, or NULL. Its rows may be stale. */
const uint8_t *staging_past_strip(const struct staging *staging, uint32_t strip);

/* Starts over for a journal that has all that was staged. The open round must be empty. `epoch` is
 * used unless `continued`, which keeps the last process's. */
void staging_adopt(struct staging *staging, uint64_t log_id, uint64_t open_round, uint64_t epoch,
                   bool continued);
/* Changes whenever staged data has been lost. */
uint64_t staging_epoch(const struct staging *staging);

uint8_t *staging_buffer(const struct staging *staging, uint32_t number);
void staging_assign(struct staging *staging, uint32_t number, uint32_t strip);
/* Holds a block while its slot is being overwritten. */
uint8_t *staging_spare_page(const struct staging *staging);

/* Two rounds are held at once: the open one, and the one before it. */
void staging_begin_round(struct staging *staging, uint64_t round);
void staging_append(struct staging *staging, const void *record, size_t size_bytes);
size_t staging_open_bytes(const struct staging *staging);
const uint8_t *staging_round(const struct staging *staging, uint64_t round, size_t *size_bytes);
void staging_note_written(struct staging *staging, uint64_t round);
