#include "common/devices/nbd-connect.h"

#include <errno.h>
#include <linux/sockios.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <string.h>
#include <sys/ioctl.h>

#include "common/runtime.h"
#include "common/units.h"

enum {
    /* What every server accepts unless it says otherwise. */
    MAX_REQUEST_BYTES = 32 << 20,
    MAX_SECTOR_BYTES = 64 << 10,
    KEEPALIVE_S = 20,
    /* A host that is there may ignore a probe or two that follow closely. */
    SILENT_AFTER_TRIES = 3,
};

static int explain(const char *uri, struct error *error)
{
    const char *text = nbd_get_error();
    int code = nbd_get_errno() ? nbd_get_errno() : EIO;

    /* libnbd quotes a URI that it cannot parse, secrets and all. */
    if (!text || strstr(text, uri))
        return error_set(error, code, "it is not a valid NBD URI");
    const char *after_function = strncmp(text, "nbd_", 4) ? NULL : strstr(text, ": ");
    return error_set(error, code, "%s", after_function ? after_function + 2 : text);
}

static int shake_hands(struct nbd_handle *handle, const char *uri, const struct device *device,
                       uint32_t limit_ms, struct error *error)
{
    uint64_t started_ns = runtime_now_ns(runtime_system());

    if (nbd_set_uri_allow_local_file(handle, true) ||
        nbd_add_meta_context(handle, LIBNBD_CONTEXT_BASE_ALLOCATION) ||
        nbd_aio_connect_uri(handle, uri))
        return explain(uri, error);

    while (nbd_aio_is_connecting(handle)) {
        uint32_t timeout_ms = device->timeout_ms;
        uint64_t waited_ms = (runtime_now_ns(runtime_system()) - started_ns) / NS_PER_MS;
        if (waited_ms >= limit_ms || (timeout_ms && waited_ms >= timeout_ms))
            return error_set(error, ETIMEDOUT, "the server does not answer");
        if (nbd_poll(handle, NBD_SLICE_MS) < 0 && nbd_get_errno() != EINTR)
            return explain(uri, error);
    }
    if (!nbd_aio_is_ready(handle))
        return error_set(error, ECONNRESET, "the server closed the connection");
    return 0;
}

static int describe_export(struct nbd_handle *handle, struct nbd_export *export,
                           struct error *error)
{
    int64_t size_bytes = nbd_get_size(handle);
    int64_t sector_bytes = nbd_get_block_size(handle, LIBNBD_SIZE_MINIMUM);
    int64_t max_bytes = nbd_get_block_size(handle, LIBNBD_SIZE_MAXIMUM);

    if (sector_bytes <= 0)
        sector_bytes = 1;
    if (max_bytes <= 0 || max_bytes > MAX_REQUEST_BYTES)
        max_bytes = MAX_REQUEST_BYTES;
    if (size_bytes < 0 || sector_bytes > MAX_SECTOR_BYTES || (sector_bytes & (sector_bytes - 1)) ||
        max_bytes < sector_bytes || size_bytes % sector_bytes)
        return error_set(error, EPROTO, "its size (%lld) does not suit its block size (%lld)",
                         (long long)size_bytes, (long long)sector_bytes);

    *export = (struct nbd_export){
        .size_bytes = (uint64_t)size_bytes,
        .sector_bytes = (uint32_t)sector_bytes,
        .max_request_bytes = (uint32_t)(max_bytes - max_bytes % sector_bytes),
        .read_only = nbd_is_read_only(handle) > 0,
        .can_flush = nbd_can_flush(handle) > 0,
        .can_fua = nbd_can_fua(handle) > 0,
        .can_trim = nbd_can_trim(handle) > 0,
        .can_zero = nbd_can_zero(handle) > 0,
        .can_fast_zero = nbd_can_fast_zero(handle) > 0,
        .can_extents = nbd_can_meta_context(handle, LIBNBD_CONTEXT_BASE_ALLOCATION) > 0,
    };
    return 0;
}

/* Keeps an idle connection alive through firewalls. A Unix socket refuses this, harmlessly. */
static void keep_alive(int fd)
{
    const int on = 1;
    const int seconds = KEEPALIVE_S;

    setsockopt(fd, SOL_SOCKET, SO_KEEPALIVE, &on, sizeof(on));
    setsockopt(fd, IPPROTO_TCP, TCP_KEEPIDLE, &seconds, sizeof(seconds));
    setsockopt(fd, IPPROTO_TCP, TCP_KEEPINTVL, &seconds, sizeof(seconds));
}

int nbd_dial(const char *uri, const struct device *device, uint32_t limit_ms,
             struct nbd_handle **handle, struct nbd_export *export, struct error *error)
{
    struct nbd_handle *made = nbd_create();
    if (!made)
        return explain(uri, error);

    int err = shake_hands(made, uri, device, limit_ms, error);
    if (!err)
        err = describe_export(made, export, error);
    if (err) {
        nbd_close(made);
        return err;
    }
    keep_alive(nbd_aio_get_fd(made));
    *handle = made;
    return 0;
}

void nbd_hang_up(struct nbd_handle *handle)
{
    if (!nbd_aio_disconnect(handle, 0)) {
        while (!nbd_aio_is_closed(handle) && nbd_poll(handle, NBD_SLICE_MS) > 0)
            continue;
    }
    nbd_close(handle);
}

void nbd_discard_at_close(int fd)
{
    setsockopt(fd, SOL_SOCKET, SO_LINGER, &(struct linger){.l_onoff = 1}, sizeof(struct linger));
}

bool nbd_host_is_silent(int fd)
{
    int undelivered_bytes;
    struct tcp_info tcp;

    /* A Unix socket refuses the first, and is never out of reach. */
    if (getsockopt(fd, IPPROTO_TCP, TCP_INFO, &tcp, &(socklen_t){sizeof(tcp)}) ||
        ioctl(fd, SIOCOUTQ, &undelivered_bytes))
        return false;
    return undelivered_bytes &&
           max_u32(tcp.tcpi_probes, tcp.tcpi_retransmits) >= SILENT_AFTER_TRIES;
}
