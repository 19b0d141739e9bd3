#include "cache-core/policy/wear.h"

#include <math.h>

#include "cache-core/policy/relaxed.h"
#include "common/units.h"

enum {
    QUANTUM_S = 300,
    QUANTA_PER_DAY = 24 * 3600 / QUANTUM_S,
    /* A long rest, or a wall clock that jumps, must not lift the limit for good. */
    MAX_SAVED_QUANTA = 7 * QUANTA_PER_DAY,
};

#define MAX_CREDIT_BYTES 0x1p62

static double quota_bytes(const struct wear *wear)
{
    return wear->limit_dwpd * (double)wear->flash_bytes / QUANTA_PER_DAY;
}

static void earn(struct wear *wear, double quanta)
{
    double most_bytes = fmin(quota_bytes(wear) * MAX_SAVED_QUANTA, MAX_CREDIT_BYTES);
    wear->credit_bytes = fmin(wear->credit_bytes + quanta * quota_bytes(wear), most_bytes);
}

static enum wear_step step_for_credit(const struct wear *wear)
{
    if (wear->limit_dwpd <= 0 || wear->credit_bytes > 0)
        return WEAR_ADMIT_ALL;
    double debt_quanta = -wear->credit_bytes / quota_bytes(wear);
    if (wear->cutoff || debt_quanta >= WEAR_ADMIT_NONE - WEAR_NO_WRITES)
        return WEAR_ADMIT_NONE;
    return (enum wear_step)(WEAR_NO_WRITES + (uint32_t)debt_quanta);
}

void wear_init(struct wear *wear, struct runtime *runtime, uint64_t flash_bytes)
{
    wear->runtime = runtime;
    wear->flash_bytes = max_u64(flash_bytes, BLOCK_BYTES);
}

void wear_set_limit(struct wear *wear, double limit_dwpd, bool cutoff)
{
    bool was_off = wear->limit_dwpd <= 0;
    wear->limit_dwpd = limit_dwpd;
    wear->cutoff = cutoff;
    if (was_off || limit_dwpd <= 0) {
        wear->credit_bytes = 0;
        wear->quantum_start_ns = runtime_now_ns(wear->runtime);
    }
    earn(wear, was_off ? 1 : 0);
    POKE(wear->step, step_for_credit(wear));
}

void wear_update(struct wear *wear, uint64_t flash_bytes, uint64_t written_bytes)
{
    uint64_t spent_bytes = minus_u64(written_bytes, wear->charged_bytes);
    wear->charged_bytes = written_bytes;
    if (flash_bytes > 0)
        wear->flash_bytes = flash_bytes;
    if (wear->limit_dwpd <= 0)
        return;

    uint64_t elapsed_ns = minus_u64(runtime_now_ns(wear->runtime), wear->quantum_start_ns);
    uint64_t quanta = elapsed_ns / (QUANTUM_S * NS_PER_S);
    wear->quantum_start_ns += quanta * QUANTUM_S * NS_PER_S;
    earn(wear, (double)quanta);
    wear->credit_bytes = fmax(wear->credit_bytes - (double)spent_bytes, -MAX_CREDIT_BYTES);
    POKE(wear->step, step_for_credit(wear));
}

/* The account is dated at the start of its quantum, so that a restart neither earns nor loses. */
struct wear_account wear_save(const struct wear *wear)
{
    if (wear->limit_dwpd <= 0)
        return (struct wear_account){0};
    uint64_t elapsed_ns = minus_u64(runtime_now_ns(wear->runtime), wear->quantum_start_ns);
    uint64_t wall_s = minus_u64(runtime_wall_s(wear->runtime), elapsed_ns / NS_PER_S);
    return (struct wear_account){(int64_t)wear->credit_bytes, max_u64(wall_s, 1)};
}

void wear_restore(struct wear *wear, struct wear_account account)
{
    if (account.wall_s == 0 || wear->limit_dwpd <= 0)
        return;
    wear->credit_bytes = (double)account.credit_bytes;
    earn(wear, (double)minus_u64(runtime_wall_s(wear->runtime), account.wall_s) / QUANTUM_S);
    POKE(wear->step, step_for_credit(wear));
}

enum wear_step wear_step(const struct wear *wear)
{
    return PEEK(wear->step);
}

bool wear_admits(const struct wear *wear, uint32_t reads)
{
    enum wear_step step = wear_step(wear);
    return step != WEAR_ADMIT_NONE && reads + WEAR_NO_WRITES >= step;
}
