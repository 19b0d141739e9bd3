#include "common/devices/nbd-gag.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <unistd.h>

int nbd_gag_fit(struct nbd_gag *gag, struct nbd_handle *handle)
{
    int fd = nbd_aio_get_fd(handle);
    int pair[2];

    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, pair))
        return -errno;
    *gag = (struct nbd_gag){true, fcntl(fd, F_DUPFD_CLOEXEC, 0), pair[1]};
    int err = gag->server_fd < 0 || dup3(pair[0], fd, O_CLOEXEC) < 0 ? -errno : 0;
    close(pair[0]);
    if (err)
        nbd_gag_close(gag);
    return err;
}

static bool has_unread_bytes(struct nbd_handle *handle)
{
    int fd = nbd_aio_get_fd(handle);
    int unread_bytes;
    return fd >= 0 && !ioctl(fd, FIONREAD, &unread_bytes) && unread_bytes > 0;
}

/* libnbd comes to the replies that TLS has already decrypted only when it has nothing to send. */
static void swallow_output(const struct nbd_gag *gag, struct nbd_handle *handle)
{
    char bytes[4096];

    while (nbd_aio_get_direction(handle) & LIBNBD_AIO_DIRECTION_WRITE) {
        while (recv(gag->relay_fd, bytes, sizeof(bytes), 0) > 0)
            continue;
        if (nbd_aio_notify_write(handle))
            return;
    }
}

void nbd_gag_relay(const struct nbd_gag *gag, struct nbd_handle *handle)
{
    char bytes[4096]; /* the pair is empty, and takes this much at once */

    ssize_t got = recv(gag->server_fd, bytes, sizeof(bytes), MSG_DONTWAIT);
    if (got < 0 && errno == EAGAIN)
        return;
    if (got <= 0 || send(gag->relay_fd, bytes, (size_t)got, MSG_NOSIGNAL) != got)
        shutdown(gag->relay_fd, SHUT_WR);
    while (!nbd_aio_notify_read(handle) && has_unread_bytes(handle))
        continue;
    swallow_output(gag, handle);
}

void nbd_gag_close(struct nbd_gag *gag)
{
    if (!gag->fitted)
        return;
    if (gag->server_fd >= 0)
        close(gag->server_fd);
    close(gag->relay_fd);
    gag->fitted = false;
}
