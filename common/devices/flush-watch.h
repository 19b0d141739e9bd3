/* Makes flushes that run at the same time fail together.
 *
 * The kernel, like many servers, reports a lost write to only one of several concurrent flushes,
 * and the others succeed although the write was theirs too. Flushes still run in parallel here, but
 * one that succeeded waits for the verdict on those that overlapped it.
 */
#pragma once

#include <pthread.h>
#include <stdint.h>
#include <sys/queue.h>

struct flush_ticket {
    TAILQ_ENTRY(flush_ticket) link;
    uint64_t number;
    uint64_t horizon; /* the first flush to begin after this one ended */
    uint64_t failures_before;
    int result;
};

struct flush_watch {
    pthread_mutex_t lock;
    pthread_cond_t ended;
    TAILQ_HEAD(, flush_ticket) running; /* oldest first */
    uint64_t begun;
    uint64_t failures;
    int last_error;
};

void flush_watch_init(struct flush_watch *watch);
void flush_watch_destroy(struct flush_watch *watch);

/* Neither of these waits. */
void flush_watch_begin(struct flush_watch *watch, struct flush_ticket *ticket);
void flush_watch_end(struct flush_watch *watch, struct flush_ticket *ticket, int result);

/* Gives the result to report. The caller must have ended every flush that it began. */
int flush_watch_verdict(struct flush_watch *watch, const struct flush_ticket *ticket);
