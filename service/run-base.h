/* The base is the user's folder of default run directories. It also has a link to each of the
 * others, so that every server can be found there. run-base.c defines run_dir_default() and
 * run_dir_find() too. */
#pragma once

#include <limits.h>
#include <stdbool.h>

#include "common/error.h"

/* Makes it if need be. Refuses one that another user could change. */
int run_base_make(struct error *error);
/* Whether the path lies directly in it. */
bool run_base_contains(const char *path);

/* `link` receives the path of a link in the base to the directory. */
int run_base_link(const char *path, char link[PATH_MAX], struct error *error);
void run_base_unlink(const char *path);
