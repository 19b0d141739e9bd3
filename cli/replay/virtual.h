/* What stands in for the host during a replay: a clock that moves only when it is told to or when
 * the engine waits, seeded randomness, a state folder in memory, and backends without data.
 */
#pragma once

#include "common/device.h"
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

/* Reads as zeros. A write or a flush moves the clock on, because destage paces itself by how long
 * they take: at no cost it would clean every block beside busy clients, which a server does not. */
struct virtual_backend {
    struct device device;
    struct virtual_runtime *clock;
};

void virtual_runtime_init(struct virtual_runtime *virtual);
void virtual_facts_init(struct virtual_facts *virtual);
void virtual_backend_init(struct virtual_backend *virtual, struct virtual_runtime *clock,
                          uint64_t size_bytes);
