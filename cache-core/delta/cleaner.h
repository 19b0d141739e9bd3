/* The cleaner brings parity up to date, and keeps the logs within their share of flash.
 *
 * A block that is written often keeps moving to the head of the delta log, so the tail holds the
 * coldest deltas. While deltas take little of the budget, those at the tail are copied forward;
 * above that threshold their parity is updated instead.
 */
#pragma once

#include "cache-core/delta/state.h"

/* Cleans the rows that are stale now. */
int cleaner_clean_all(struct delta *delta);

/* For a writer that holds no row: does the cleaner's work while the logs are too long. Returns
 * whether there is room for another delta. */
bool cleaner_make_room(struct delta *delta);

/* Begins new logs if the old ones are abandoned, the shelf has room and no member is awaited. */
int cleaner_resume_logging(struct delta *delta);

void cleaner_free(struct delta *delta);
