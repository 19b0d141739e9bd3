#include "common/grace.h"

#include <sched.h>
#include <stddef.h>

grace_ticket grace_enter(struct grace *grace)
{
    uint32_t shard = (uint32_t)sched_getcpu() % GRACE_SHARDS;
    grace_ticket ticket = &grace->shards[shard].readers[grace->period % 2];
    (*ticket)++;
    return ticket;
}

void grace_leave(grace_ticket ticket)
{
    (*ticket)--;
}

uint64_t grace_now(const struct grace *grace)
{
    return grace->period;
}

bool grace_passed(struct grace *grace, uint64_t period)
{
    /* Two steps find each of the two counters at zero, whichever one a reader took. */
    while (grace->period < period + 2) {
        for (size_t i = 0; i < GRACE_SHARDS; i++) {
            if (grace->shards[i].readers[(grace->period + 1) % 2])
                return false;
        }
        grace->period++;
    }
    return true;
}
