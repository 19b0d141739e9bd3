/* The configuration file: INI, with the keys of the command line and a section for each volume. */
#pragma once

#include "common/settings.h"

/* Adds the file's keys to `settings`; "-" is standard input. An error names the file and the line.
 * Afterwards, further keys override the file's, and are relative to the current directory. */
int config_file_load(struct settings *settings, const char *path, struct error *error);
