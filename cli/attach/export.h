/* A volume of a running server, as the kernel needs it: an identity and connected sockets. */
#pragma once

#include "cli/attach/kernel.h"
#include "cli/server.h"

struct served_export {
    /* Equal across restarts only for the same volume of the same array, at the same size. */
    char identity[NBD_IDENTITY_BYTES];
    char uri[PATH_MAX];
};

/* Looks up a volume in the server's status. NULL means its only volume, or the unnamed one. */
int export_from_status(const json_t *status, const char *name, struct served_export *served,
                       struct error *error);
int export_find(const struct server *server, const char *volume, struct served_export *served,
                struct error *error);

int export_connect(const struct served_export *served, uint32_t count, struct nbd_sockets *sockets,
                   struct error *error);
void export_close_sockets(struct nbd_sockets *sockets);
