/* A gag lets a libnbd handle go on hearing its server, but send it nothing more.
 *
 * libnbd finishes a half-sent command whenever it has read a reply. The gag puts one end of a
 * socket pair in place of its socket, and copies the server's bytes to the other end.
 */
#pragma once

#include <libnbd.h>
#include <stdbool.h>

struct nbd_gag {
    bool fitted;
    int server_fd; /* the real socket */
    int relay_fd;
};

/* Returns 0 or a negative errno. */
int nbd_gag_fit(struct nbd_gag *gag, struct nbd_handle *handle);
/* Call when `server_fd` is readable. Runs libnbd's state machine. */
void nbd_gag_relay(const struct nbd_gag *gag, struct nbd_handle *handle);
/* For a handle that has been closed. Ends the real connection, if a gag was fitted. */
void nbd_gag_close(struct nbd_gag *gag);
