/* Finds the server that a command is meant for, and speaks to it. docs/control.md has the
 * requests. */
#pragma once

#include <jansson.h>

#include "cli/command.h"

struct control;

struct server {
    char run_dir[PATH_MAX];
};

/* Takes --run-dir, or else $LARDER_RUN_DIR, or else the only server that is running. */
int server_find(const struct invocation *call, struct server *server, struct error *error);

/* Sends `request`, which it consumes, and waits for the answer. A refusal is an error. `result`
 * may be NULL; otherwise the caller releases it. */
int server_call(const struct server *server, json_t *request, json_t **result, struct error *error);
/* The `status` object. A server that does not answer soon is an error. */
int server_status(const struct server *server, bool histograms, json_t **status,
                  struct error *error);

/* How a long request shows its progress, and how long it may take. */
struct watch {
    const char *label;
    const char *volume; /* for measure() */
    /* Reads a status. With `*total_bytes` left at 0, the total is the most that was ever left. */
    void (*measure)(const json_t *status, const char *volume, uint64_t *left_bytes,
                    uint64_t *total_bytes);
    uint32_t timeout_ms; /* 0: none */
};

/* As server_call(), on a connection that stays open. `watch` may be NULL. */
int server_call_on(const struct server *server, struct control *control, json_t *request,
                   const struct watch *watch, json_t **result, struct error *error);

/* These find the server and call it. They return an exit status, having said what went wrong. */
int server_run(const struct invocation *call, json_t *request, const struct watch *watch,
               json_t **result);
int server_run_status(const struct invocation *call, bool histograms, json_t **status);

/* The volume that --volume or else the first operand names, or NULL. */
const char *volume_argument(const struct invocation *call);
