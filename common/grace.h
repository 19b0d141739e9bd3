/* Grace periods let readers use shared things without a lock.
 *
 * Readers enclose their use in grace_enter() and grace_leave(). Whoever makes a thing unreachable
 * notes grace_now(), and may reuse the thing once grace_passed() says so. Starts as zero.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum {
    GRACE_SHARDS = 16
};

struct grace {
    _Atomic uint64_t period;
    struct {
        char spacing[56]; /* keeps the counters on cache lines of their own */
        _Atomic uint32_t readers[2];
    } shards[GRACE_SHARDS];
};

typedef _Atomic uint32_t *grace_ticket;

grace_ticket grace_enter(struct grace *grace);
void grace_leave(grace_ticket ticket);

/* These two come one at a time, and never wait. */
uint64_t grace_now(const struct grace *grace);
bool grace_passed(struct grace *grace, uint64_t period);
