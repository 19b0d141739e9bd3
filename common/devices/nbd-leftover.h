/* A connection that was given up with commands in flight, until the server is done with it.
 *
 * A server that is only slow may yet carry out the old commands, on top of newer ones. It closes
 * its end when it has finished with them, so ours stays open to see that. The caller serialises
 * the calls, and all of them accept a leftover that is closed.
 */
#pragma once

#include "common/devices/nbd-connect.h"

struct nbd_leftover {
    int fd;            /* -1 once closed */
    bool cut_short;    /* it ends within a command, and the server has not been told */
    uint64_t heard_ns; /* when the server last had something to read or to say */
};

#define NBD_NO_LEFTOVER ((struct nbd_leftover){.fd = -1})

/* Holds on to the socket of a handle that is about to be closed. */
void nbd_leftover_keep(struct nbd_leftover *leftover, struct nbd_handle *handle);

/* Whether the server has finished. Waits up to `limit_ms`, but only if that looks imminent. */
bool nbd_leftover_is_over(struct nbd_leftover *leftover, uint32_t limit_ms);
/* For a server that is known to be awake: gives it `limit_ms` to finish, and then closes. */
void nbd_leftover_finish(struct nbd_leftover *leftover, uint32_t limit_ms);
/* Discards what TCP has not yet delivered. */
void nbd_leftover_close(struct nbd_leftover *leftover);
