/* The order in which the server starts and stops. */
#pragma once

#include "service/server.h"

/* If it fails, it has undone what it did. */
int lifecycle_start(struct server *server, struct error *error);

/* Holds back requests, ends waiting, and makes all that was acknowledged durable on the SSDs.
 * Waits for no backend. */
int lifecycle_secure(struct server *server);
/* Stops and closes everything. Fails if a volume without a cache could not be flushed. */
int lifecycle_stop(struct server *server);
