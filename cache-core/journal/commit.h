/* A round makes all that is staged durable: it writes the strips' new rows and the journal's new
 * pages to all their members at once, and then flushes those members.
 *
 * Records go into the open round. Cutting it freezes it and opens the next. Whoever needs a round
 * and finds no leader leads it, and all who wait meanwhile share the next. A round in which a
 * member fails does not count as durable until another has given its strips new homes.
 *
 * Calls are locked. Those that return int may wait, and fail only with -ENODEV: no member is left.
 * Once the state folder says that the array is being left behind, they succeed without writing.
 */
#pragma once

#include "cache-core/cache.h"

struct committer *committer_create(struct cache *cache);
void committer_free(struct committer *committer);

/* Numbers the rounds from here on. Until commit_start() nothing is recorded. */
void commit_set_round(struct cache *cache, uint64_t open_round);
void commit_start(struct cache *cache);

uint64_t commit_open_round(const struct cache *cache);
uint64_t commit_durable_round(const struct cache *cache);
uint64_t commit_count(const struct cache *cache);
/* Differs whenever something has been recorded or committed. */
uint64_t commit_changes(const struct cache *cache);
/* Says how far the journal is known to reach. */
struct journal_anchor commit_anchor(const struct cache *cache, uint64_t start_page);

/* May wait. Makes sure that the open round can take MAX_STEP_BYTES more. */
void commit_make_room(struct cache *cache);
void commit_add_record(struct cache *cache, const void *record, size_t size_bytes);

int commit_until(struct cache *cache, uint64_t round);
/* One more round, whichever is next. */
int commit_next(struct cache *cache);
/* All that has been recorded so far. */
int commit_all(struct cache *cache);
/* The same, for a client: small writes are likely to follow, and the round is confirmed soon. */
int commit_for_client(struct cache *cache);
/* Cuts the open round here if a good deal is staged, and leaves the writing to the job. */
void commit_cut_soon(struct cache *cache);

/* Has the job write the open round within milliseconds. */
void commit_hurry(struct cache *cache);

/* May wait. Between these two the caller is the array's leader, and no round is written. The first
 * lets go of the lock and the second takes it again. */
void commit_lead(struct cache *cache);
void commit_resign(struct cache *cache);
/* Flushes the members without a round, for chunks that were written outside one. */
int commit_flush_members(struct cache *cache);
/* Renews the lease if it is due, or with `urgent`, overdue. */
int commit_keep_lease(struct cache *cache, bool urgent);

/* Returns false if nothing was due. */
bool commit_step(struct cache *cache);
/* How long the job may rest: less than usual while a round is about to need confirming. */
uint64_t commit_rest_ns(struct cache *cache, uint64_t usual_ns);
