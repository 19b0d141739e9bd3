#include "cli/attach/export.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <libnbd.h>
#include <linux/nbd.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "cli/fields.h"
#include "common/checksum.h"

#ifndef NBD_FLAG_SEND_WRITE_ZEROES
#define NBD_FLAG_SEND_WRITE_ZEROES (1 << 6)
#endif

/* An array checks its volumes' backends itself. Without one, a RAID's UUID or the path must do. */
static void identify(const json_t *status, const json_t *volume, char *identity)
{
    char path_hash[16];
    const char *backend = json_text_at(volume, "backend");
    snprintf(path_hash, sizeof(path_hash), "%08" PRIx32,
             checksum_bytes(0, backend, strlen(backend)));

    const char *owner = json_text_at(json_object_get(status, "array"), "uuid");
    if (!*owner)
        owner = json_text_at(json_object_get(volume, "raid"), "uuid");
    snprintf(identity, NBD_IDENTITY_BYTES, "larder:%s:%s:%" PRIu64, *owner ? owner : path_hash,
             json_text_at(volume, "name"), json_u64_at(volume, "size_bytes"));
}

int export_from_status(const json_t *status, const char *name, struct served_export *served,
                       struct error *error)
{
    const json_t *volume = volume_named_or_only(status, name);
    if (!volume && name)
        return error_set(error, ENOENT, "the server has no volume \"%s\"; see larder status", name);
    if (!volume)
        return error_set(error, EINVAL, "name the volumes to attach; larder status lists them");

    const char *uri = json_text_at(volume, "uri");
    if (!json_flag_at(volume, "attached") || !*uri)
        return error_set(error, ENOENT, "volume \"%s\" is not being served; see larder status",
                         json_text_at(volume, "name"));
    if (strncmp(uri, "nbds", strlen("nbds")) == 0)
        return error_set(error, ENOTSUP,
                         "the server requires TLS, which the kernel lacks; use nbd-client");

    snprintf(served->uri, sizeof(served->uri), "%s", uri);
    identify(status, volume, served->identity);
    return 0;
}

int export_find(const struct server *server, const char *volume, struct served_export *served,
                struct error *error)
{
    json_t *status;
    int err = server_status(server, false, &status, error);
    if (err)
        return err;
    err = export_from_status(status, volume, served, error);
    json_decref(status);
    return err;
}

static uint64_t transmission_flags(struct nbd_handle *nbd)
{
    return NBD_FLAG_HAS_FLAGS | (nbd_is_read_only(nbd) > 0 ? NBD_FLAG_READ_ONLY : 0) |
           (nbd_can_flush(nbd) > 0 ? NBD_FLAG_SEND_FLUSH : 0) |
           (nbd_can_fua(nbd) > 0 ? NBD_FLAG_SEND_FUA : 0) |
           (nbd_can_trim(nbd) > 0 ? NBD_FLAG_SEND_TRIM : 0) |
           (nbd_can_zero(nbd) > 0 ? NBD_FLAG_SEND_WRITE_ZEROES : 0) |
           (nbd_can_multi_conn(nbd) > 0 ? NBD_FLAG_CAN_MULTI_CONN : 0);
}

static int add_socket(struct nbd_handle *nbd, const char *uri, struct nbd_sockets *sockets,
                      struct error *error)
{
    /* The kernel understands simple replies only. */
    if (nbd_set_request_structured_replies(nbd, false) || nbd_connect_uri(nbd, uri))
        return error_set(error, EIO, "cannot connect to %s: %s", uri, nbd_get_error());

    int fd = fcntl(nbd_aio_get_fd(nbd), F_DUPFD_CLOEXEC, 0);
    if (fd < 0)
        return error_set(error, errno, "cannot connect to %s: %s", uri, strerror(errno));
    sockets->fds[sockets->count++] = fd;
    sockets->size_bytes = (uint64_t)nbd_get_size(nbd);
    sockets->flags = transmission_flags(nbd);
    return 0;
}

int export_connect(const struct served_export *served, uint32_t count, struct nbd_sockets *sockets,
                   struct error *error)
{
    int err = 0;
    *sockets = (struct nbd_sockets){0};
    for (uint32_t i = 0; i < count && !err; i++) {
        struct nbd_handle *nbd = nbd_create();
        if (!nbd) {
            err = error_set(error, ENOMEM, "cannot connect: %s", nbd_get_error());
            break;
        }
        err = add_socket(nbd, served->uri, sockets, error);
        nbd_close(nbd);
    }
    if (!err && count > 1 && !(sockets->flags & NBD_FLAG_CAN_MULTI_CONN))
        err = error_set(error, ENOTSUP, "%s allows one connection only; leave out --connections",
                        served->uri);
    if (err)
        export_close_sockets(sockets);
    return err;
}

void export_close_sockets(struct nbd_sockets *sockets)
{
    while (sockets->count > 0)
        close(sockets->fds[--sockets->count]);
}
