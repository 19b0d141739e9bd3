/* Makes and ends one connection to an NBD server. */
#pragma once

#include <libnbd.h>

#include "common/device.h"

/* How often a thread that waits for a server looks at the device's time-out again. */
enum {
    NBD_SLICE_MS = 100
};

struct nbd_export {
    uint64_t size_bytes;
    uint32_t sector_bytes;
    uint32_t max_request_bytes; /* a multiple of the sector */
    bool read_only;
    bool can_flush;
    bool can_fua;
    bool can_trim;
    bool can_zero;
    bool can_fast_zero;
    bool can_extents;
};

/* Gives up after `limit_ms`, or the device's time-out if that is less. The error names no device.
 */
int nbd_dial(const char *uri, const struct device *device, uint32_t limit_ms,
             struct nbd_handle **handle, struct nbd_export *export, struct error *error);

/* Says goodbye, and waits for the server only briefly. */
void nbd_hang_up(struct nbd_handle *handle);

/* Whenever and however this socket is closed, TCP is to discard what it has not delivered. */
void nbd_discard_at_close(int fd);
/* Whether TCP has something to deliver, and gets no answer. A frozen server's host does answer. */
bool nbd_host_is_silent(int fd);
