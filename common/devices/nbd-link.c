#include "common/devices/nbd-link.h"

#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/queue.h>
#include <unistd.h>

#include "common/devices/kind.h"
#include "common/devices/nbd-leftover.h"
#include "common/devices/nbd-uri.h"
#include "common/log.h"
#include "common/runtime.h"
#include "common/units.h"

enum {
    FIRST_CONNECT_MS = 10000,
    RECONNECT_MS = 5000,
    REDUNDANT_WINDOW_MS = 2000,
    MIN_BACKOFF_MS = 20,
    MAX_BACKOFF_MS = 1000,
    /* So that a command that kills the server is not sent for ever. */
    MAX_SENDS = 4,
};

/* A command on its way. */
struct flight {
    TAILQ_ENTRY(flight) entry;
    struct nbd_link *link;
    const struct nbd_command *command;
    uint64_t started_ns;
    uint64_t changes_before;
    pthread_cond_t woken;
    bool landed;
    int result;
};

/* The lock covers every call on the handle, and so also libnbd's callbacks. */
struct nbd_link {
    const struct device *device;
    char *uri;
    uint32_t open_flags;
    struct nbd_export first;
    int wake_fd;

    pthread_mutex_t lock;
    struct nbd_handle *handle; /* NULL unless up */
    struct nbd_export export;
    TAILQ_HEAD(, flight) flights;
    uint64_t drops;
    short polled_events; /* 0 while no one polls */
    bool server_is_leaving;

    uint64_t changes; /* acknowledged writes, trims and zeros */
    uint64_t flushed_changes;
    bool ever_flushed; /* until then, an earlier process may have left changes unflushed */
    bool changes_lost;

    pthread_cond_t dialled;
    bool dialling;
    bool given_up;
    uint64_t dropped_ns;
    uint64_t retry_ns;
    uint32_t backoff_ms;
    struct nbd_leftover leftover; /* while someone is dialling, it is theirs */
    struct log_limit drop_log;
    struct log_limit retry_log;
    bool drop_logged;
};

static uint64_t now_ns(void)
{
    return runtime_now_ns(runtime_system());
}

static bool has_timed_out(const struct flight *flight)
{
    uint64_t timeout_ns = flight->link->device->timeout_ms * NS_PER_MS;
    return timeout_ns && now_ns() - flight->started_ns >= timeout_ns;
}

static uint32_t window_ms(const struct nbd_link *link)
{
    uint32_t timeout_ms = link->device->timeout_ms;
    return min_u32(timeout_ms ? timeout_ms : REMOTE_TIMEOUT_MS,
                   link->open_flags & DEVICE_REDUNDANT ? REDUNDANT_WINDOW_MS : UINT32_MAX);
}

static bool window_has_passed(const struct nbd_link *link)
{
    return now_ns() - link->dropped_ns >= window_ms(link) * NS_PER_MS;
}

static bool is_change(enum nbd_verb verb)
{
    return verb == VERB_WRITE || verb == VERB_TRIM || verb == VERB_ZERO;
}

static void land(struct flight *flight, int result)
{
    TAILQ_REMOVE(&flight->link->flights, flight, entry);
    flight->landed = true;
    flight->result = result;
    pthread_cond_signal(&flight->woken);
}

/* Losing and regaining the connection */

static void drop(struct nbd_link *link, const char *reason)
{
    nbd_close(link->handle);
    link->handle = NULL;
    link->drops++;
    link->server_is_leaving = false;
    while (!TAILQ_EMPTY(&link->flights))
        land(TAILQ_FIRST(&link->flights), -ENOTCONN);
    if (link->polled_events)
        eventfd_write(link->wake_fd, 1);

    link->changes_lost |= link->changes != link->flushed_changes;
    link->flushed_changes = link->changes;
    link->dropped_ns = now_ns();
    link->retry_ns = link->dropped_ns;
    link->backoff_ms = MIN_BACKOFF_MS;
    link->drop_logged = log_limit_allows(&link->drop_log, link->dropped_ns);
    if (link->drop_logged)
        log_line(LOG_LEVEL_WARNING, "%s %s; reconnecting", link->device->path, reason);
}

static void give_up(struct nbd_link *link)
{
    nbd_leftover_keep(&link->leftover, link->handle);
    link->given_up = true;
    drop(link, "does not answer");
}

static int check_same_export(const struct nbd_link *link, const struct nbd_export *export,
                             struct error *error)
{
    if (export->size_bytes != link->first.size_bytes)
        return error_set(error, ESTALE, "its size has changed from %llu to %llu bytes",
                         (unsigned long long)link->first.size_bytes,
                         (unsigned long long)export->size_bytes);
    if (export->sector_bytes > link->first.sector_bytes ||
        export->max_request_bytes < link->first.max_request_bytes)
        return error_set(error, ESTALE, "its block sizes have changed");
    if (export->read_only && !link->device->read_only)
        return error_set(error, EROFS, "it has become read-only");
    return 0;
}

/* Returns -EINPROGRESS while the server has time left to finish with the old connection. */
static int dial_after_leftover(struct nbd_link *link, bool is_late, struct nbd_handle **handle,
                               struct nbd_export *export, struct error *error)
{
    uint32_t limit_ms = min_u32(RECONNECT_MS, window_ms(link));

    if (!nbd_leftover_is_over(&link->leftover, limit_ms) && !is_late)
        return -EINPROGRESS;

    int err = nbd_dial(link->uri, link->device, limit_ms, handle, export, error);
    /* Old writes must not wait for a network to come back. A frozen server has them already. */
    if (err && err != -ETIMEDOUT)
        nbd_leftover_close(&link->leftover);
    if (err)
        return err;
    err = check_same_export(link, export, error);
    if (err) {
        nbd_hang_up(*handle);
        return err;
    }
    /* A server that was frozen comes to the old commands only now. */
    nbd_leftover_finish(&link->leftover, limit_ms);
    return 0;
}

/* Drops the lock meanwhile. */
static void redial(struct nbd_link *link)
{
    bool is_late = window_has_passed(link);
    struct nbd_handle *handle = NULL;
    struct nbd_export export;
    struct error error;

    link->dialling = true;
    pthread_mutex_unlock(&link->lock);
    int err = dial_after_leftover(link, is_late, &handle, &export, &error);
    pthread_mutex_lock(&link->lock);
    link->dialling = false;
    pthread_cond_broadcast(&link->dialled);

    if (err == -EINPROGRESS)
        return;
    if (err) {
        link->retry_ns = now_ns() + link->backoff_ms * NS_PER_MS;
        link->backoff_ms = min_u32(2 * link->backoff_ms, MAX_BACKOFF_MS);
        if (log_limit_allows(&link->retry_log, now_ns()))
            log_line(LOG_LEVEL_WARNING, "cannot reconnect to %s: %s; still trying",
                     link->device->path, error.text);
        return;
    }
    link->handle = handle;
    link->export = export;
    link->given_up = false;
    if (link->drop_logged)
        log_line(LOG_LEVEL_INFO, "%s is connected again", link->device->path);
}

static int await_connection(struct nbd_link *link, const struct flight *flight)
{
    while (!link->handle) {
        if (!link->dialling && now_ns() >= link->retry_ns)
            redial(link);
        if (link->handle)
            break;
        if (link->given_up || window_has_passed(link) || has_timed_out(flight))
            return -ENOTCONN;

        uint64_t wait_ns = link->dialling ? WAIT_FOREVER : minus_u64(link->retry_ns, now_ns());
        runtime_wait(runtime_system(), &link->dialled, &link->lock,
                     min_u64(wait_ns, NBD_SLICE_MS * NS_PER_MS));
    }
    return 0;
}

/* Sending and receiving */

static int on_reply(void *context, int *error)
{
    struct flight *flight = context;
    struct nbd_link *link = flight->link;

    /* Newer libnbd calls this as the handle closes, also for a command that has timed out. */
    if (flight->landed)
        return 1;
    if (!*error && is_change(flight->command->verb))
        link->changes += link->export.can_flush || !link->export.can_fua;
    if (!*error && flight->command->verb == VERB_FLUSH) {
        link->flushed_changes = max_u64(link->flushed_changes, flight->changes_before);
        link->ever_flushed = true;
    }
    /* A server that says this waits for its clients to leave. */
    link->server_is_leaving |= *error == ESHUTDOWN;
    land(flight, *error == ESHUTDOWN ? -ENOTCONN : -*error);
    return 1;
}

static int on_extents(void *context, const char *name, uint64_t offset, uint32_t *entries,
                      size_t count, int *error)
{
    struct nbd_extents *extents = context;

    (void)name, (void)offset, (void)error;
    extents->count = min_u64(count / 2, MAX_NBD_EXTENTS);
    for (size_t i = 0; i < extents->count; i++) {
        extents->entries[i].size_bytes = entries[2 * i];
        extents->entries[i].state = entries[2 * i + 1];
    }
    return 0;
}

static bool is_supported(const struct nbd_export *export, const struct nbd_command *command)
{
    if (command->verb == VERB_ZERO)
        return command->flags & ZERO_FAST ? export->can_fast_zero : export->can_zero;
    if (command->verb == VERB_TRIM)
        return export->can_trim;
    return command->verb != VERB_EXTENTS || export->can_extents;
}

static int64_t issue(struct nbd_link *link, struct flight *flight)
{
    const struct nbd_command *command = flight->command;
    struct nbd_handle *handle = link->handle;
    nbd_completion_callback reply = {.callback = on_reply, .user_data = flight};
    nbd_extent_callback extents = {.callback = on_extents, .user_data = command->buffer};
    uint64_t size_bytes = command->size_bytes;
    uint32_t flags = !link->export.can_flush && link->export.can_fua ? LIBNBD_CMD_FLAG_FUA : 0;

    switch (command->verb) {
    case VERB_READ:
        return nbd_aio_pread(handle, command->buffer, size_bytes, command->offset, reply, 0);
    case VERB_WRITE:
        return nbd_aio_pwrite(handle, command->buffer, size_bytes, command->offset, reply, flags);
    case VERB_TRIM:
        return nbd_aio_trim(handle, size_bytes, command->offset, reply, flags);
    case VERB_ZERO:
        flags |= command->flags & ZERO_MAY_TRIM ? 0 : LIBNBD_CMD_FLAG_NO_HOLE;
        flags |= command->flags & ZERO_FAST ? LIBNBD_CMD_FLAG_FAST_ZERO : 0;
        return nbd_aio_zero(handle, size_bytes, command->offset, reply, flags);
    case VERB_EXTENTS:
        return nbd_aio_block_status(handle, size_bytes, command->offset, extents, reply, 0);
    case VERB_FLUSH:
        break;
    }
    /* A server that cannot flush claims to have no cache. */
    if (!link->export.can_flush)
        return on_reply(flight, &(int){0});
    return nbd_aio_flush(handle, reply, 0);
}

static bool wants_to_write(const struct nbd_link *link)
{
    return nbd_aio_get_direction(link->handle) & LIBNBD_AIO_DIRECTION_WRITE;
}

/* Follows every call that runs libnbd's state machine. */
static void check_connection(struct nbd_link *link)
{
    if (link->server_is_leaving)
        drop(link, "is shutting down");
    else if (nbd_aio_is_dead(link->handle) || nbd_aio_is_closed(link->handle))
        drop(link, "has dropped the connection");
    else if (link->polled_events == POLLIN && wants_to_write(link))
        eventfd_write(link->wake_fd, 1);
}

/* Drops the lock meanwhile. libnbd stops sending if it is told of a reply that is not there. */
static void poll_for_all(struct nbd_link *link)
{
    uint64_t drops = link->drops;
    link->polled_events = wants_to_write(link) ? POLLIN | POLLOUT : POLLIN;
    struct pollfd watched[] = {{nbd_aio_get_fd(link->handle), link->polled_events, 0},
                               {link->wake_fd, POLLIN, 0}};

    pthread_mutex_unlock(&link->lock);
    if (poll(watched, COUNT_OF(watched), NBD_SLICE_MS) > 0 && watched[1].revents)
        eventfd_read(link->wake_fd, &(eventfd_t){0});
    pthread_mutex_lock(&link->lock);
    link->polled_events = 0;
    if (link->drops != drops)
        return;

    if (watched[0].revents & (POLLIN | POLLHUP | POLLERR))
        nbd_aio_notify_read(link->handle);
    else if ((watched[0].revents & POLLOUT) && wants_to_write(link))
        nbd_aio_notify_write(link->handle);
    check_connection(link);
}

static void await_landing(struct nbd_link *link, struct flight *flight)
{
    /* If it was this process that stood still, the reply is there and needs only to be read. */
    uint64_t last_chance_ns = UINT64_MAX;

    while (!flight->landed) {
        if (last_chance_ns == UINT64_MAX && has_timed_out(flight))
            last_chance_ns = now_ns() + NBD_SLICE_MS * NS_PER_MS;
        if (now_ns() >= last_chance_ns) {
            land(flight, -ETIMEDOUT);
            give_up(link);
        } else if (link->polled_events) {
            runtime_wait(runtime_system(), &flight->woken, &link->lock, NBD_SLICE_MS * NS_PER_MS);
        } else {
            poll_for_all(link);
        }
    }
    if (!link->polled_events && !TAILQ_EMPTY(&link->flights))
        pthread_cond_signal(&TAILQ_FIRST(&link->flights)->woken);
}

static int send_once(struct nbd_link *link, struct flight *flight)
{
    if (!is_supported(&link->export, flight->command))
        return -ENOTSUP;

    flight->landed = false;
    flight->changes_before = link->changes;
    TAILQ_INSERT_TAIL(&link->flights, flight, entry);
    int err = issue(link, flight) >= 0 ? 0 : nbd_get_errno() == ENOMEM ? -ENOMEM : -EIO;
    check_connection(link);
    if (err && !flight->landed)
        land(flight, err);
    await_landing(link, flight);
    return flight->result;
}

static int deliver(struct nbd_link *link, struct flight *flight)
{
    int result = -ENOTCONN;
    for (int sends = 0; result == -ENOTCONN && sends < MAX_SENDS; sends++) {
        if (await_connection(link, flight))
            break;
        result = send_once(link, flight);
    }
    if (!result && flight->command->verb == VERB_READ && link->changes_lost &&
        (link->open_flags & DEVICE_UNVERIFIED))
        return -EIO;
    return result;
}

static int deliver_flush(struct nbd_link *link, struct flight *flight)
{
    if (link->ever_flushed && link->changes == link->flushed_changes && !link->changes_lost)
        return 0;

    int err = deliver(link, flight);
    if (err || !link->changes_lost)
        return err;
    link->changes_lost = false;
    log_line(LOG_LEVEL_WARNING, "%s may have lost writes with its last connection; failing a flush",
             link->device->path);
    return -EIO;
}

int nbd_link_run(struct nbd_link *link, const struct nbd_command *command)
{
    struct flight flight = {
        .link = link,
        .command = command,
        .started_ns = now_ns(),
        .woken = PTHREAD_COND_INITIALIZER,
    };

    LOCK_SCOPE(&link->lock);
    int result =
        command->verb == VERB_FLUSH ? deliver_flush(link, &flight) : deliver(link, &flight);
    pthread_cond_destroy(&flight.woken);
    return result;
}

int nbd_link_open(const char *uri, const struct device *device, uint32_t flags,
                  struct nbd_link **link, struct nbd_export *export, struct error *error)
{
    struct nbd_link *made = calloc(1, sizeof(*made));
    if (!made)
        return error_set(error, ENOMEM, "there is no memory left");

    made->device = device;
    made->open_flags = flags;
    made->leftover = NBD_NO_LEFTOVER;
    pthread_mutex_init(&made->lock, NULL);
    pthread_cond_init(&made->dialled, NULL);
    TAILQ_INIT(&made->flights);
    made->uri = nbd_uri_anchor(uri);
    made->wake_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);

    int err = made->uri && made->wake_fd >= 0
                  ? nbd_dial(made->uri, device, FIRST_CONNECT_MS, &made->handle, export, error)
                  : error_set(error, errno, "%m");
    if (err) {
        nbd_link_close(made);
        return err;
    }
    made->first = *export;
    made->export = *export;
    *link = made;
    return 0;
}

void nbd_link_close(struct nbd_link *link)
{
    if (link->handle)
        nbd_hang_up(link->handle);
    nbd_leftover_close(&link->leftover);
    if (link->wake_fd >= 0)
        close(link->wake_fd);
    pthread_mutex_destroy(&link->lock);
    pthread_cond_destroy(&link->dialled);
    free(link->uri);
    free(link);
}
