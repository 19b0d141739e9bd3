/* What stands in for the host during a replay: a clock that moves only when it is told to or when
 * the engine waits, seeded randomness, and a state folder in memory.
 */
#pragma once

#include "common/runtime.h"
#include "redundancy/array-setup.h"

struct virtual_runtime {
    struct runtime runtime;
    uint64_t now_ns;
    uint64_t draws;
};

struct virtual_facts {
    struct facts_store store;
    struct array_facts facts;
};

void virtual_runtime_init(struct virtual_runtime *virtual);
void virtual_facts_init(struct virtual_facts *virtual);
