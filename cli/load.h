/* The settings of a command that takes [FILE...] [KEY=VALUE...]. */
#pragma once

#include "cli/command.h"
#include "common/settings.h"

/* A file overrides those before it, keys override every file, and --run-dir overrides them all.
 * Returns an exit status, having said what is wrong. `settings` must have been initialised. */
int load_settings(const struct invocation *call, struct settings *settings);
