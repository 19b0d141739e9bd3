/* One seed's run: a random configuration, lives that end in crashes, and a last audit. */
#pragma once

#include "tests/sim/world.h"

struct run_totals {
    uint64_t runs;
    uint64_t kills;
    uint64_t power_cuts;
    uint64_t crashes_in_recovery; /* of those two */
    uint64_t stops;
    uint64_t requests;
    uint64_t ssd_faults;
    uint64_t evicted_bytes;
    uint64_t rebuilt_bytes;
    uint64_t repaired_blocks;
};

void run_seed(uint64_t seed, uint32_t allowed_features, struct run_totals *totals);

/* Starts a new array, with no jobs, and waits until it is whole. */
void run_first_start(struct world *world);
/* Starts, reads everything, drains, checks the bare backends and stops. */
void run_last_life(struct world *world);
