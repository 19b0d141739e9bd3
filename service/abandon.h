/* Giving up an array whose SSDs are gone for good, so that its backends can be served again. */
#pragma once

#include <jansson.h>

#include "common/settings.h"

/* Finds the array of this configuration in state-dir, and describes what giving it up loses:
 *
 *   {"array": UUID, "noted_at": SECONDS, "exact": BOOL, "abandoned": BOOL,
 *    "volumes": [{"name": "", "backend": "/dev/sdb", "dirty_bytes": 0}]}
 *
 * `exact` is true if the server stopped cleanly; otherwise more may have been dirty. Refuses while
 * a server runs or one of the array's SSDs can still be read. With `commit`, the same
 * configuration passes requests through from now on, and what the SSDs hold is void if they return.
 */
int abandon_array(const struct settings *settings, bool commit, json_t **report,
                  struct error *error);
