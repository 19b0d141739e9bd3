/* The sockets on which nbdkit listens, found among the process's descriptors. */
#pragma once

#include <jansson.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/socket.h>

enum {
    MAX_LISTENERS = 8
};

struct listeners {
    struct sockaddr_storage addresses[MAX_LISTENERS];
    uint32_t count;
    bool tls; /* clients must use it */
};

/* Call before the process listens on anything else. */
void listeners_find(struct listeners *listeners, bool tls);

/* These give JSON's null if there is no listener. */
json_t *listeners_describe(const struct listeners *listeners);
json_t *listeners_uri(const struct listeners *listeners, const char *export_name);

/* Drops the connection of every client. */
void listeners_hang_up(const struct listeners *listeners);
/* Removes the sockets' files, which would make nbdkit fail at the next try. */
void listeners_unlink(const struct listeners *listeners);
