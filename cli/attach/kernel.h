/* The kernel's NBD driver, through generic netlink. One thread uses it.
 *
 * A device that is attached here makes requests wait while it has no live socket, and sends those
 * that were in flight again on the next socket that it is given.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "common/error.h"

#define ANY_NBD_INDEX UINT32_MAX

enum {
    MAX_NBD_SOCKETS = 16,
    NBD_IDENTITY_BYTES = 256, /* with the terminator */
};

struct nbd_driver {
    int request_fd;
    int event_fd; /* readable when a socket has died */
    uint16_t family;
    const char *root; /* of /dev and /sys: "" but in tests */
};

/* Sockets that have finished the NBD handshake, and what the handshake said. */
struct nbd_sockets {
    int fds[MAX_NBD_SOCKETS];
    uint32_t count;
    uint64_t size_bytes;
    uint64_t flags;
};

int nbd_driver_open(struct nbd_driver *driver, struct error *error);
void nbd_driver_close(struct nbd_driver *driver);

/* Makes /dev/nbd`*index`, or a free device for ANY_NBD_INDEX. The kernel keeps references of its
 * own to the sockets. Requests fail once it has had none for `patience_s`. */
int nbd_driver_attach(struct nbd_driver *driver, uint32_t *index, const char *identity,
                      const struct nbd_sockets *sockets, uint64_t sector_bytes,
                      uint64_t patience_s);
/* Replaces dead sockets. The kernel drops those that it has no use for. */
int nbd_driver_refill(struct nbd_driver *driver, uint32_t index, const char *identity,
                      const struct nbd_sockets *sockets);
int nbd_driver_detach(struct nbd_driver *driver, uint32_t index);

/* Takes the next event, without waiting. Returns false if there is none. Otherwise `index` names a
 * device that has lost a socket, or is ANY_NBD_INDEX if events were missed. */
bool nbd_driver_next_loss(struct nbd_driver *driver, uint32_t *index);
