/* Finds the server that a command is meant for, and speaks to it. docs/control.md has the
 * requests. */
#pragma once

#include <jansson.h>

#include "cli/command.h"

struct server {
    char run_dir[PATH_MAX];
};

/* Takes --run-dir, or else $LARDER_RUN_DIR, or else the only server that is running. */
int server_find(const struct invocation *call, struct server *server, struct error *error);

/* Sends `request`, which it consumes, and waits for the answer. A refusal is an error. `result`
 * may be NULL; otherwise the caller releases it. */
int server_call(const struct server *server, json_t *request, json_t **result, struct error *error);
