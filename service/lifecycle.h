/* The order in which the server starts and stops. */
#pragma once

#include "service/server.h"

/* If it fails, it has undone what it did. */
int lifecycle_start(struct server *server, struct error *error);

/* The two halves of a stop. Each returns true if it has made every acknowledged write durable. */

/* Holds back requests, ends waiting and commits to the SSDs. It waits for no backend. */
bool lifecycle_secure(struct server *server);
/* Stops and closes everything. */
bool lifecycle_stop(struct server *server);
