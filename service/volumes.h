/* The volumes that the server exports: bringing them into service, finding them, and ending them.
 *
 * Functions in the first two groups want the admin lock held.
 */
#pragma once

#include "service/server.h"

/* Starting and stopping */

/* Opens the backend of every volume in the settings. Writes nothing. */
int volumes_open(struct server *server, struct error *error);
/* Attaches them to the engine, if there is one, and makes them available. */
int volumes_attach(struct server *server, struct error *error);
/* Tries again those whose backend could not be opened. */
void volumes_retry(struct server *server);
/* For a server without an engine. Returns the first failure. */
int volumes_flush(struct server *server);
/* The engine must be gone. The volumes' memory stays, as nbdkit may still have their exports. */
void volumes_close(struct server *server);

/* One at a time */

/* Opens nothing. Returns NULL when memory ran out. */
struct served_volume *served_volume_create(const struct server *server,
                                           const struct volume_settings *settings);
void served_volume_free(struct served_volume *volume);
/* For a volume whose backend is open. Makes it available. */
int served_volume_attach(struct server *server, struct served_volume *volume,
                         const struct volume_options *options, struct error *error);
void served_volume_set_available(struct server *server, struct served_volume *volume,
                                 bool available);
/* While serving, these two also want the settings lock held. */
void served_volume_enlist(struct server *server, struct served_volume *volume);
void served_volume_delist(struct server *server, struct served_volume *volume);

/* From any thread */

/* The caller holds one of the server's locks. */
struct served_volume *volumes_find(const struct server *server, const char *name);

/* Gives an available volume, which cannot be removed until it is let go. */
int volumes_use(struct server *server, const char *name, bool connection,
                struct served_volume **volume, struct error *error);
void volumes_let_go(struct server *server, struct served_volume *volume, bool connection);

/* Returns once the backend holds everything, flushed and with current parity. Fails once if it
 * has dropped writes that no client has been told of. */
int served_volume_drain(struct served_volume *volume, const struct cancel *cancel,
                        struct error *error);
