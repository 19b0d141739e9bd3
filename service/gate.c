#include "service/gate.h"

#include "common/runtime.h"
#include "common/units.h"

void gate_turn_away(struct gate *gate)
{
    gate->has_parked = true;
    while (gate->parks)
        runtime_sleep(runtime_system(), 100 * NS_PER_MS);
}

void gate_close(struct gate *gate, bool parks)
{
    gate->parks = parks;
    gate->closed = true;
}

void gate_wait_empty(struct gate *gate)
{
    for (uint32_t shard = 0; shard < SHARD_COUNT; shard++)
        while (gate->shards[shard].inside)
            runtime_sleep(runtime_system(), NS_PER_MS);
}

bool gate_stop_parking(struct gate *gate)
{
    if (gate->has_parked)
        return false;
    gate->parks = false;
    return true;
}
