/* TIRE, the wear limit. Each quantum of time earns a quota of flash writes, and unspent credit is
 * carried over. As the account goes into debt, admission narrows in steps of one quota.
 *
 * wear_step() is for any thread; the other calls come one at a time.
 */
#pragma once

#include "cache-core/policy/policy.h"

enum wear_step {
    WEAR_ADMIT_ALL,
    WEAR_NO_WRITES,  /* read misses and copies only */
    WEAR_SEEN_ONCE,  /* ... of blocks that were read before */
    WEAR_SEEN_TWICE, /* ... at least twice */
    WEAR_ADMIT_NONE,
};

struct wear {
    struct runtime *runtime;
    double limit_dwpd;
    bool cutoff; /* no steps: admit all or nothing */
    double credit_bytes;
    uint64_t flash_bytes;
    uint64_t charged_bytes;
    uint64_t quantum_start_ns;
    _Atomic enum wear_step step;
};

void wear_init(struct wear *wear, struct runtime *runtime, uint64_t flash_bytes);
void wear_set_limit(struct wear *wear, double limit_dwpd, bool cutoff);
void wear_update(struct wear *wear, uint64_t flash_bytes, uint64_t written_bytes);
struct wear_account wear_save(const struct wear *wear);
void wear_restore(struct wear *wear, struct wear_account account);

enum wear_step wear_step(const struct wear *wear);
/* Whether a read miss or a copy may go to flash, for a block with so many earlier reads. */
bool wear_admits(const struct wear *wear, uint32_t reads);
