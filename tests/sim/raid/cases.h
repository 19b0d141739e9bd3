/* What the directed cases share. SIM_VERBOSE=1 in the environment traces them. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "redundancy/raid/keeper.h"
#include "tests/sim/raid/rig.h"

enum {
    AMPLE_PAGES = 1000
};

void cases_start(const char *program);

/* Five members with chunks of 64 KiB and 16 stripes. `budget_pages` is 0 for no delta layer. */
struct rig_shape usual_shape(uint32_t level, uint64_t budget_pages);
struct rig *serve(struct rig_shape shape);
/* With a delta layer, and the first four stripes stale in every column. */
struct rig *serve_stale(uint32_t level);
/* A RAID-5 of four tiny members with a delta layer, and its first blocks changed. */
struct rig *serve_small_stale(uint64_t changed_blocks, bool sync);
void restart(struct rig *rig);
void lose_member(struct rig *rig, uint32_t index);
void rebuild(struct rig *rig, uint32_t index);

struct range blocks(uint64_t first, uint64_t count);
struct range quarter_of(uint64_t block);
/* Changes a quarter of each. */
void change_blocks(struct rig *rig, uint64_t first, uint64_t count);
/* Of a block of the RAID. */
uint32_t member_of(struct rig *rig, uint64_t block);
uint64_t member_offset_of(struct rig *rig, uint64_t block);

/* Requests to all the members so far. */
struct traffic {
    uint64_t reads;
    uint64_t writes;
};
struct traffic traffic(struct rig *rig);
struct traffic traffic_since(struct rig *rig, struct traffic before);

/* Requires an error with `words` in it, and no write to any member. */
void assert_open_refused(struct rig *rig, const char *words);
/* Starts the rig, and requires that every block reads. */
void assert_whole(struct rig *rig);
/* Requires that a scrub finds nothing to repair. */
void assert_parity_right(struct rig *rig);

/* Runs `work` again and again on a fresh rig from `prepare`, crashing at its first write, then at
 * its second, and so on to its end. `check` gets each rig after the crash. */
void crash_at_every_write(enum crash_kind kind, struct rig *(*prepare)(void),
                          void (*work)(struct rig *rig), void (*check)(struct rig *rig));
