/* The failures and repairs of a random run, and its account of what they may have cost. */
#pragma once

#include "tests/sim/raid/rig.h"
#include "tests/sim/scheduler.h"

struct totals {
    uint64_t crashes;
    uint64_t strict_crashes; /* with a member out, and no loss excused */
    uint64_t deferred_writes;
    uint64_t lost_blocks;
};

struct run {
    struct rig *rig;
    struct totals *totals;
    uint32_t clients;
    uint32_t flush_one_in;
    uint64_t hot_blocks;
    bool *block_busy;

    uint32_t harmed;   /* members that may be out */
    bool unproven;     /* parity may be untrusted somewhere */
    bool sheltered;    /* every write since the last flush has been guarded */
    bool shelf_harmed; /* since the RAID was last known to be in order */
    bool shelf_lost;   /* ... in a way that takes deltas away */
    bool outage;       /* too many members have been away in this life */
    bool may_lose;

    uint32_t requests_left;
    bool stopping;
    bool administering;
    uint64_t unguardings; /* counts the events that end `sheltered` */
    struct task_group workers;
    struct task_group jobs;
};

static inline bool is_dead(const struct run *run)
{
    return run->rig->host.dead;
}

/* Excuses losses from now on, if the failures so far add up to that. */
void take_stock(struct run *run);
/* Ends the program if a call has failed with no excuse. */
void judge(struct run *run, const char *what, int err);
void end_shelter(struct run *run);

/* Does nothing if parity could not cover it. */
void harm_member(struct run *run);
/* Replaces the harmed members, and returns whether the RAID is whole again. */
bool heal(struct run *run);
/* A task that causes one failure, or runs one command. */
void administer(void *argument);
