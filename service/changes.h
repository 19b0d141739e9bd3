/* What commands have changed, kept in the run directory so that it outlives a crash.
 *
 * The next start applies a change again unless its configuration says something new about the same
 * thing. A clean stop or a reboot ends all of them. The caller holds the settings lock.
 */
#pragma once

#include <jansson.h>
#include <stdbool.h>

#include "common/error.h"

struct server;

/* Applies to the settings what the previous process left. */
void changes_restore(struct server *server);
void changes_discard(struct server *server);
/* Makes those below outlive the process. */
int changes_save(struct server *server, struct error *error);

void changes_set(struct server *server, const char *key, const char *value);
/* `assignments` is an array of "volume.NAME.KEY=VALUE". */
void changes_add_volume(struct server *server, const char *name, json_t *assignments);
void changes_remove_volume(struct server *server, const char *name);
bool changes_added_volume(const struct server *server, const char *name);

/* Each added spare's inventory_checksum(), by path. The caller may change it. */
json_t *changes_spares(struct server *server);
/* An array of the key files that commands have set or tried to set, oldest first. */
json_t *changes_key_files(struct server *server);

/* Whether a server of this array has left changes in run-dir=, which need not be held yet. */
bool changes_were_left_by(const struct server *server, const char *array);
