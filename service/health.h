/* The state of the whole server: the worst of its array, its RAIDs and its backends. */
#pragma once

#include "service/server.h"

const char *health_name(enum health health);
enum health health_of_raid(enum raid_health health);

/* The caller holds the server's lock. `status` receives the engine's, or what stands in for it. */
enum health health_read(struct server *server, struct engine_status *status);

/* Logs an event if the state is not what it was at the last call. Only one thread may call it. */
void health_watch(struct server *server);
