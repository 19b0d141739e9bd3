/* The operator's commands, each with random arguments and a check of what it promises.
 *
 * Only one runs at a time, but for a drain of volume 0. A new command is one function and one row
 * of the table.
 */
#pragma once

#include "tests/sim/world.h"

struct admin_command {
    const char *name;
    uint32_t features; /* a run needs all of these */
    uint32_t weight;
    void (*run)(struct world *world);
};

extern const struct admin_command admin_commands[];
extern const size_t admin_command_count;

void admin_run_random(struct world *world);
/* Returns true if the volume was drained. */
bool admin_drain(struct world_volume *volume);
