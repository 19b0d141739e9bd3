/* A remote NBD export: cuts requests to what the server takes, and hands them to its link. */

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/queue.h>

#include "common/devices/align.h"
#include "common/devices/flush-watch.h"
#include "common/devices/kind.h"
#include "common/devices/nbd-link.h"
#include "common/devices/nbd-uri.h"
#include "common/log.h"
#include "common/runtime.h"
#include "common/units.h"

/* For commands that carry no data. */
#define MAX_RANGE_BYTES GIB
/* For the others, whose data the link copies. Buffers up to this size are recycled. */
#define MAX_DATA_BYTES (2 * MIB)

struct nbd_device {
    struct device device;
    struct nbd_link *link;
    uint64_t max_request_bytes;
    struct aligner aligner;
    struct flush_watch flushes;
    struct device_identity identity;
    struct device_name name;
    LIST_ENTRY(nbd_device) entry;
};

/* A second connection to an export must not overtake the writes that a first has left unanswered.
 * So these are all the devices that are open, and those that were closed with such writes. */
static LIST_HEAD(, nbd_device) remotes;
static pthread_mutex_t remotes_lock = PTHREAD_MUTEX_INITIALIZER;

static struct nbd_device *remote_of(struct device *device)
{
    return (struct nbd_device *)device;
}

static int run_in_pieces(struct nbd_device *remote, struct nbd_command command, uint64_t max_bytes)
{
    for (uint64_t left_bytes = command.size_bytes; left_bytes; left_bytes -= command.size_bytes) {
        command.size_bytes = min_u64(left_bytes, max_bytes);
        int err = nbd_link_run(remote->link, &command);
        if (err)
            return err;
        command.offset += command.size_bytes;
        if (command.buffer)
            command.buffer = (uint8_t *)command.buffer + command.size_bytes;
        /* Only the first piece can still be declined with nothing changed. */
        command.flags &= ~(uint32_t)ZERO_FAST;
    }
    return 0;
}

static int transfer(struct device *device, enum device_op op, void *buffer, uint64_t size_bytes,
                    uint64_t offset)
{
    struct nbd_command command = {op == DEVICE_OP_READ ? VERB_READ : VERB_WRITE, buffer, size_bytes,
                                  offset, 0};
    struct nbd_device *remote = remote_of(device);
    uint64_t max_bytes = min_u64(remote->max_request_bytes, MAX_DATA_BYTES);
    uint64_t least_bytes = min_u64(max_bytes, max_u64(remote->aligner.sector_bytes, BLOCK_BYTES));

    int err = run_in_pieces(remote, command, max_bytes);
    /* A write that fails takes a member out, which is too high a price for a missing buffer. */
    return err == -ENOMEM && size_bytes > least_bytes ? run_in_pieces(remote, command, least_bytes)
                                                      : err;
}

static int trim_sectors(struct device *device, uint64_t size_bytes, uint64_t offset, uint32_t flags)
{
    struct nbd_command command = {VERB_TRIM, NULL, size_bytes, offset, flags};
    return run_in_pieces(remote_of(device), command, MAX_RANGE_BYTES);
}

/* A server may zero by writing, and older nbdkit then stops at 64 MiB yet reports success. */
static int zero_sectors(struct device *device, uint64_t size_bytes, uint64_t offset, uint32_t flags)
{
    struct nbd_command command = {VERB_ZERO, NULL, size_bytes, offset, flags};
    return run_in_pieces(remote_of(device), command, remote_of(device)->max_request_bytes);
}

static int remote_read(struct device *device, void *buffer, uint64_t size_bytes, uint64_t offset)
{
    return aligner_read(&remote_of(device)->aligner, buffer, size_bytes, offset);
}

static int remote_write(struct device *device, const void *buffer, uint64_t size_bytes,
                        uint64_t offset)
{
    return aligner_write(&remote_of(device)->aligner, buffer, size_bytes, offset);
}

static int remote_trim(struct device *device, uint64_t size_bytes, uint64_t offset)
{
    return aligner_trim(&remote_of(device)->aligner, trim_sectors, size_bytes, offset);
}

static int remote_zero(struct device *device, uint64_t size_bytes, uint64_t offset, uint32_t flags)
{
    return aligner_zero(&remote_of(device)->aligner, zero_sectors, size_bytes, offset, flags);
}

static int remote_flush(struct device *device)
{
    struct nbd_device *remote = remote_of(device);
    struct flush_ticket ticket;

    if (device->read_only)
        return 0;
    flush_watch_begin(&remote->flushes, &ticket);
    flush_watch_end(&remote->flushes, &ticket,
                    nbd_link_run(remote->link, &(struct nbd_command){.verb = VERB_FLUSH}));
    return flush_watch_verdict(&remote->flushes, &ticket);
}

static int remote_extents(struct device *device, uint64_t size_bytes, uint64_t offset,
                          extent_visitor *visit, void *context)
{
    struct nbd_device *remote = remote_of(device);
    uint64_t end = offset + size_bytes;
    uint64_t at = round_down(offset, remote->aligner.sector_bytes);
    uint64_t asked_bytes =
        min_u64(round_up(end - at, remote->aligner.sector_bytes), MAX_RANGE_BYTES);
    struct nbd_extents extents = {0};

    int err = nbd_link_run(remote->link,
                           &(struct nbd_command){VERB_EXTENTS, &extents, asked_bytes, at, 0});
    if (err)
        return err;

    err = -ENOTSUP;
    for (size_t i = 0; i < extents.count; i++) {
        uint32_t state = extents.entries[i].state;
        uint32_t flags = (state & LIBNBD_STATE_HOLE ? EXTENT_HOLE : 0) |
                         (state & LIBNBD_STATE_ZERO ? EXTENT_ZERO : 0);
        at = min_u64(at + extents.entries[i].size_bytes, end);
        if (at <= offset)
            continue;
        err = 0;
        if (!visit(context, offset, at - offset, flags))
            break;
        offset = at;
    }
    return err;
}

static void remote_identify(struct device *device, struct device_identity *identity)
{
    *identity = remote_of(device)->identity;
}

static void destroy(struct nbd_device *remote)
{
    pthread_mutex_lock(&remotes_lock);
    LIST_REMOVE(remote, entry);
    pthread_mutex_unlock(&remotes_lock);

    nbd_link_close(remote->link);
    aligner_destroy(&remote->aligner);
    flush_watch_destroy(&remote->flushes);
    free(remote);
}

/* Lets go as soon as it may, because a server that is told to stop waits for its clients. */
static void *destroy_when_answered(void *context)
{
    struct nbd_device *remote = context;
    while (!nbd_link_make_way(remote->link))
        runtime_sleep(runtime_system(), NBD_SLICE_MS * NS_PER_MS);
    destroy(remote);
    return NULL;
}

static void remote_close(struct device *device)
{
    struct nbd_device *remote = remote_of(device);
    pthread_t thread;

    if (nbd_link_make_way(remote->link)) {
        destroy(remote);
        return;
    }
    log_line(LOG_LEVEL_WARNING,
             "%s has not answered a write, and may yet carry it out; restart that server before "
             "the export is used again",
             device->path);
    /* Without the thread it stays until the process ends, and still guards the export. */
    if (!pthread_create(&thread, NULL, destroy_when_answered, remote))
        pthread_detach(thread);
}

static int check_predecessors(const struct nbd_device *remote, struct error *error)
{
    struct nbd_device *old;

    LOCK_SCOPE(&remotes_lock);
    LIST_FOREACH (old, &remotes, entry)
        if (old->identity.id == remote->identity.id && !nbd_link_make_way(old->link))
            return error_set(error, EINPROGRESS,
                             "%s has not answered a write that timed out, which could land on "
                             "newer ones; mend or restart that server, and try again",
                             remote->name.text);
    return 0;
}

static const struct device_ops remote_ops = {
    .read = remote_read,
    .write = remote_write,
    .flush = remote_flush,
    .trim = remote_trim,
    .zero = remote_zero,
    .extents = remote_extents,
    .identify = remote_identify,
    .close = remote_close,
};

static struct device_identity identify_uri(const char *uri)
{
    return (struct device_identity){IDENTITY_ADDRESS, identity_hash(nbd_uri_address(uri).text), 0};
}

static bool uris_overlap(const char *first, const char *second)
{
    return !strcmp(nbd_uri_address(first).text, nbd_uri_address(second).text);
}

static int remote_open(const char *uri, uint32_t flags, struct device **device, struct error *error)
{
    struct nbd_device *remote = calloc(1, sizeof(*remote));
    if (!remote)
        return error_set(error, ENOMEM, "there is no memory left to open an NBD export");

    remote->name = nbd_uri_for_display(uri);
    remote->device.ops = &remote_ops;
    remote->device.path = remote->name.text;
    remote->device.remote = true;
    remote->device.timeout_ms = REMOTE_TIMEOUT_MS;
    remote->identity = identify_uri(uri);

    struct nbd_export export;
    struct error cause;
    int err = check_predecessors(remote, error);
    if (!err && (err = nbd_link_open(uri, &remote->device, flags, &remote->link, &export, &cause)))
        error_set(error, -err, "cannot connect to %s: %s; check the URI and the server",
                  remote->name.text, cause.text);
    if (err) {
        free(remote);
        return err;
    }
    remote->device.size_bytes = export.size_bytes;
    remote->device.read_only = export.read_only || (flags & DEVICE_READ_ONLY);
    remote->max_request_bytes = export.max_request_bytes;
    aligner_init(&remote->aligner, &remote->device, transfer, export.sector_bytes);
    flush_watch_init(&remote->flushes);
    *device = &remote->device;

    LOCK_SCOPE(&remotes_lock);
    LIST_INSERT_HEAD(&remotes, remote, entry);
    return 0;
}

const struct device_kind nbd_kind = {
    .recognises = nbd_uri_recognise,
    .open = remote_open,
    .for_display = nbd_uri_for_display,
    .overlap = uris_overlap,
    .identify = identify_uri,
};
