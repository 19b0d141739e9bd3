/* A gate counts the requests that are inside a device, so that it can be stopped under them.
 *
 * It starts as zero, which is open, and closes once. Passing it takes no lock.
 */
#pragma once

#include "service/meter.h"

struct gate {
    struct {
        _Alignas(128) _Atomic uint32_t inside;
    } shards[SHARD_COUNT];
    _Atomic bool closed;
    _Atomic bool parks; /* a request that it stops waits for the process to end */
    _Atomic bool has_parked;
};

static inline void gate_leave(struct gate *gate, uint32_t shard)
{
    gate->shards[shard].inside--;
}

static inline bool gate_enter(struct gate *gate, uint32_t shard)
{
    gate->shards[shard].inside++;
    if (!gate->closed)
        return true;
    gate_leave(gate, shard);
    return false;
}

/* For a request that the closed gate has stopped. Does not return while the gate parks. */
void gate_turn_away(struct gate *gate);

void gate_close(struct gate *gate, bool parks);
void gate_wait_empty(struct gate *gate);
/* Returns false if a request has been parked. */
bool gate_stop_parking(struct gate *gate);
