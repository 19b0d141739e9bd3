/* Opens what lies beneath one volume: a device, a RAID, or the next nbdkit layer.
 *
 * The caller holds the admin lock.
 */
#pragma once

#include "service/server.h"

/* Leaves nothing open if it fails. */
int backend_open(struct server *server, struct served_volume *volume,
                 const struct volume_settings *settings, struct error *error);
/* What the cache writes to or, without one, the clients. */
struct device *backend_device(const struct served_volume *volume);

/* Starts a RAID's background work. */
int backend_start(struct served_volume *volume, struct error *error);
/* Closes the layer beneath, which must come before the plugin stops answering. */
void backend_leave_layer(struct served_volume *volume);
/* Stops a RAID, and closes the rest. */
void backend_close(struct server *server, struct served_volume *volume);

/* "member0" for the unnamed volume, and "db.member0" for another. */
void backend_qualify(const struct served_volume *volume, const char *name,
                     char qualified[FAULT_NAME_BYTES]);

/* The volume whose layer beneath this thread is opening, or NULL. It tells the plugin which
 * backend is meant, since nbdkit gives it no export name then. */
struct served_volume *backend_being_opened(void);
