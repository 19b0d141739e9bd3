/* The server's side of the control socket.
 *
 * Each connection has a thread. One more accepts them, and cancels the command of one that closes.
 */
#pragma once

#include "common/error.h"

struct control_server;
struct server;

int control_server_start(struct server *server, struct control_server **control,
                         struct error *error);
/* Cancels the running commands and waits for them. */
void control_server_stop(struct control_server *control);
