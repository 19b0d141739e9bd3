/* Runs a command again and again, crashing at its first device write, its second, and so on. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* `name` may be "all", and `only_cut` 0 for every write. Returns false for an unknown name. */
bool sweep_run(const char *program, const char *name, uint64_t seed, uint64_t only_cut);
