#include "common/devices/nbd-leftover.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/sockios.h>
#include <poll.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <unistd.h>

#include "common/runtime.h"
#include "common/units.h"

/* Before 1.34, nbdkit aborts if a connection ends within one command while it works on another.
 * Such an end is therefore sent only when the server has read all the rest, and fallen silent. */
enum {
    SILENCE_MS = 1000
};

static uint64_t now_ns(void)
{
    return runtime_now_ns(runtime_system());
}

static bool server_has_read_all(const struct nbd_leftover *leftover)
{
    int unread_bytes;
    return ioctl(leftover->fd, SIOCOUTQ, &unread_bytes) || !unread_bytes;
}

static void send_end(struct nbd_leftover *leftover)
{
    shutdown(leftover->fd, SHUT_WR);
    leftover->cut_short = false;
}

static void discard_replies(struct nbd_leftover *leftover)
{
    char replies[4096];
    ssize_t got;

    while ((got = recv(leftover->fd, replies, sizeof(replies), MSG_DONTWAIT)) > 0)
        leftover->heard_ns = now_ns();
    if (!got || errno != EAGAIN)
        nbd_leftover_close(leftover);
}

static void await_close(struct nbd_leftover *leftover, uint32_t limit_ms)
{
    uint64_t deadline_ns = now_ns() + limit_ms * NS_PER_MS;

    while (leftover->fd >= 0 && now_ns() < deadline_ns) {
        if (!server_has_read_all(leftover))
            leftover->heard_ns = now_ns();
        else if (leftover->cut_short && now_ns() - leftover->heard_ns >= SILENCE_MS * NS_PER_MS)
            send_end(leftover);
        poll(&(struct pollfd){leftover->fd, POLLIN, 0}, 1, NBD_SLICE_MS);
        discard_replies(leftover);
    }
}

void nbd_leftover_keep(struct nbd_leftover *leftover, struct nbd_handle *handle)
{
    *leftover = (struct nbd_leftover){
        .fd = fcntl(nbd_aio_get_fd(handle), F_DUPFD_CLOEXEC, 0),
        .cut_short = nbd_aio_get_direction(handle) & LIBNBD_AIO_DIRECTION_WRITE,
        .heard_ns = now_ns(),
    };
    if (leftover->fd >= 0 && !leftover->cut_short)
        send_end(leftover);
}

bool nbd_leftover_is_over(struct nbd_leftover *leftover, uint32_t limit_ms)
{
    if (leftover->fd >= 0)
        discard_replies(leftover);
    if (leftover->fd >= 0 && leftover->cut_short) {
        if (server_has_read_all(leftover))
            await_close(leftover, limit_ms);
        else
            leftover->heard_ns = now_ns();
    }
    return leftover->fd < 0;
}

void nbd_leftover_finish(struct nbd_leftover *leftover, uint32_t limit_ms)
{
    await_close(leftover, limit_ms);
    nbd_leftover_close(leftover);
}

void nbd_leftover_close(struct nbd_leftover *leftover)
{
    if (leftover->fd < 0)
        return;
    setsockopt(leftover->fd, SOL_SOCKET, SO_LINGER, &(struct linger){.l_onoff = 1},
               sizeof(struct linger));
    close(leftover->fd);
    *leftover = NBD_NO_LEFTOVER;
}
