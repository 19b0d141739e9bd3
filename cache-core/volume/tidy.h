/* Tidying a backend that has been changed: flushing it, which ends its write intents, and recording
 * its fingerprint, by which the next start knows it. Calls are locked, unless they say otherwise.
 */
#pragma once

#include "cache-core/volume/volume.h"

/* Not locked. Reads what the backend looks like now. Parts that cannot be read are left void. */
struct fingerprint backend_fingerprint(struct volume *volume);

/* True once the backend has been quiet, or unflushed, for long enough. */
bool tidy_is_due(const struct volume *volume, uint64_t now_ns);
/* May wait. The fingerprint stays void if the backend changes meanwhile. */
int tidy_backend(struct volume *volume);
