/* The state directory keeps what must be known about an array or a RAID without its devices.
 *
 * UUID.facts holds an array's `struct array_facts`, on which safety depends. UUID.notes holds what
 * only helps, so a server runs without it:
 *
 *   array, exact, volumes   as abandon_array() reports them, plus each backend's identity
 *   noted_at_ns             when, since 1970
 *   listed                  the paths in ssd= at the last start
 *   joined, retired         the paths that commands added and removed
 *
 * Saves of one file must not overlap.
 */
#pragma once

#include <jansson.h>
#include <limits.h>

#include "common/settings.h"
#include "redundancy/array-setup.h"

struct state_dir {
    struct facts_store facts;
    char path[PATH_MAX];
};

/* Does no I/O. The directory is made when something is first saved. */
void state_dir_init(struct state_dir *state, const struct settings *settings);

/* By the text of the UUID. */
int state_load_facts(const struct state_dir *state, const char *uuid, struct array_facts *facts);
int state_save_facts(const struct state_dir *state, const char *uuid,
                     const struct array_facts *facts);

/* Whether all that the array ever cached is void, so that its backends stand alone. */
static inline bool facts_say_abandoned(const struct array_facts *facts)
{
    return facts->abandoned_epoch && facts->abandoned_epoch >= facts->highest_epoch;
}

/* Gives an empty object where there are none. */
json_t *state_load_notes(const struct state_dir *state, const char *uuid);
int state_save_notes(const struct state_dir *state, const char *uuid, const json_t *notes);
/* Gives the notes of every array. */
json_t *state_all_notes(const struct state_dir *state);
/* The latest notes of an array that had one of these SSDs' paths and served one of these backends,
 * or NULL. */
json_t *state_find_notes(const struct state_dir *state, const struct settings *settings);

/* How the notes name a volume's backend: by its path, or else its first member's; or NULL. */
const char *state_backend_name(const struct volume_settings *volume);

/* Reads the label of a device that need not be ours alone. */
int array_of_path(const char *path, struct uuid *array);
