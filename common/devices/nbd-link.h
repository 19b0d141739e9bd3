/* A link carries commands to one NBD export, many at once, over whatever connection it has.
 *
 *   state         follows                          commands      is up again when
 *   up                                             are sent
 *   reconnecting  a dropped connection             wait          a new connection works
 *   down          a window of reconnecting         fail at once  the same
 *   stalled       a time-out; the connection stays fail at once  all old commands are answered
 *
 * A stalled link sends no part of a change. It gives its connection up, and is down, if the host is
 * out of reach, or once all is answered but a half-sent change. If no change is unanswered, it also
 * takes a new connection once the window has passed.
 *
 * Commands that were in flight at a drop are sent again. The link has no thread: one of the callers
 * that wait polls the socket for all of them. So it costs nothing when idle, and survives a fork.
 */
#pragma once

#include "common/devices/nbd-connect.h"

enum nbd_verb {
    VERB_READ,
    VERB_WRITE,
    VERB_FLUSH,
    VERB_TRIM,
    VERB_ZERO,
    VERB_EXTENTS,
};

enum {
    MAX_NBD_EXTENTS = 256
};

struct nbd_extents {
    size_t count;
    struct {
        uint32_t size_bytes;
        uint32_t state;
    } entries[MAX_NBD_EXTENTS];
};

/* Must keep to the export's sector and request sizes. */
struct nbd_command {
    enum nbd_verb verb;
    void *buffer; /* the data, or a struct nbd_extents */
    uint64_t size_bytes;
    uint64_t offset;
    uint32_t flags; /* enum zero_flags */
};

struct nbd_link;

/* Takes the flags of device_open(). The link reads the device's path, timeout_ms and read_only for
 * as long as it lives. Later connections are accepted only if they keep the limits in `export`. */
int nbd_link_open(const char *uri, const struct device *device, uint32_t flags,
                  struct nbd_link **link, struct nbd_export *export, struct error *error);
void nbd_link_close(struct nbd_link *link);

/* Returns -ENOTSUP for what the server cannot do, and -ENOTCONN while it is down or stalled. The
 * first flush to reach the server after a connection ended with changes unflushed returns -EIO. */
int nbd_link_run(struct nbd_link *link, const struct nbd_command *command);

/* Gives up a stalled connection, which may be the only one that its server allows. Returns false,
 * and keeps it, while changes are unanswered. */
bool nbd_link_make_way(struct nbd_link *link);
