/* Keeps a backend from being served while its newest data is in an array that is not.
 *
 * Only the notes in state-dir tell of that, and they may be out of date. So a backend is refused
 * only if it is surely the same disk, and an SSD of that array is still there to drain it from.
 * Any lesser suspicion gets a warning.
 */
#pragma once

#include "service/server.h"

/* Checks a list of volumes whose backends have just been opened. Wants the admin lock held. */
int other_arrays_check(struct server *server, const struct served_volume *volumes,
                       struct error *error);
