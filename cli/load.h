/* The settings of a command that takes [FILE] [KEY=VALUE...]. */
#pragma once

#include "cli/command.h"
#include "common/settings.h"

/* The keys override the file, wherever it stands among them, and --run-dir overrides both. Returns
 * an exit status, having said what is wrong. `settings` must have been initialised. */
int load_settings(const struct invocation *call, struct settings *settings);
