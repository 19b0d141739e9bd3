/* The client's side of the control socket. docs/control.md defines the messages.
 *
 * A connection carries one request at a time, and belongs to one thread. Closing it cancels the
 * request that is running, and releases the holds that it took.
 */
#pragma once

#include <jansson.h>
#include <stdbool.h>
#include <stdint.h>

#include "common/error.h"

enum {
    CONTROL_REQUEST_BYTES = 16 << 20,
    CONTROL_REPLY_BYTES = 256 << 20,
};

struct control;

/* Returns -ECONNREFUSED if no server is running there. */
int control_connect(const char *run_dir, struct control **control, struct error *error);
void control_close(struct control *control);

int control_send(struct control *control, const json_t *request, struct error *error);
/* Gives the reply, which the caller releases, or the server's refusal as the result and `error`.
 * Returns -EINPROGRESS after `timeout_ms` (negative: never) or a signal, and may then be called
 * again. Returns -ECONNRESET if the server has gone. */
int control_receive(struct control *control, int timeout_ms, json_t **reply, struct error *error);
