#include "common/devices/nbd-link.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "common/devices/kind.h"
#include "common/devices/nbd-uri.h"
#include "common/devices/nbd-wire.h"

enum {
    FIRST_CONNECT_MS = 10000,
    RECONNECT_MS = 5000,
    REDUNDANT_WINDOW_MS = 2000,
    MAX_BACKOFF_MS = 1000,
    /* So that a command that kills the server is not sent for ever. */
    MAX_SENDS = 4,
};

static uint32_t window_ms(const struct nbd_link *link)
{
    uint32_t timeout_ms = link->device->timeout_ms;
    return min_u32(timeout_ms ? timeout_ms : REMOTE_TIMEOUT_MS,
                   link->open_flags & DEVICE_REDUNDANT ? REDUNDANT_WINDOW_MS : UINT32_MAX);
}

static bool window_has_passed(const struct nbd_link *link)
{
    return now_ns() - link->outage_ns >= window_ms(link) * NS_PER_MS;
}

/* Regaining the server */

static void check_on_stall(struct nbd_link *link, const struct flight *flight)
{
    wire_hear_out(link, flight, 0);
    wire_check_host(link);
    if (wire_has_unanswered_changes(link) && window_has_passed(link) &&
        log_limit_allows(&link->retry_log, now_ns()))
        log_line(LOG_LEVEL_WARNING,
                 "%s has not answered a write that timed out, and is not used until it does; mend "
                 "or restart that server",
                 link->device->path);
}

static bool wants_new_connection(const struct nbd_link *link)
{
    return !link->handle ||
           (link->timed_out && window_has_passed(link) && !wire_has_unanswered_changes(link));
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

static void adopt(struct nbd_link *link, struct nbd_handle *handle, const struct nbd_export *export)
{
    if (!wants_new_connection(link)) {
        nbd_hang_up(handle);
        return;
    }
    if (link->handle)
        wire_drop(link, "answers only on a new connection");
    link->handle = handle;
    link->export = *export;
    wire_end_outage(link, "is connected again");
}

/* Drops the lock meanwhile. */
static void redial(struct nbd_link *link, const struct flight *flight)
{
    struct nbd_handle *handle = NULL;
    struct nbd_export export;
    struct error error;

    link->dialling = true;
    pthread_mutex_unlock(&link->lock);
    int err = nbd_dial(link->uri, link->device, min_u32(RECONNECT_MS, window_ms(link)), &handle,
                       &export, &error);
    if (!err && (err = check_same_export(link, &export, &error)))
        nbd_hang_up(handle);
    pthread_mutex_lock(&link->lock);
    /* A server that was frozen may have woken meanwhile. */
    wire_hear_out(link, flight, err ? 0 : NBD_SLICE_MS);
    link->dialling = false;
    pthread_cond_broadcast(&link->dialled);

    if (!err) {
        adopt(link, handle, &export);
    } else if (!wire_is_up(link)) {
        link->retry_ns = now_ns() + link->backoff_ms * NS_PER_MS;
        link->backoff_ms = min_u32(2 * link->backoff_ms, MAX_BACKOFF_MS);
        if (log_limit_allows(&link->retry_log, now_ns()))
            log_line(LOG_LEVEL_WARNING, "cannot reconnect to %s: %s; still trying",
                     link->device->path, error.text);
    }
}

static int await_connection(struct nbd_link *link, const struct flight *flight)
{
    while (!wire_is_up(link)) {
        if (wire_is_stalled(link))
            check_on_stall(link, flight);
        if (!link->dialling && now_ns() >= link->retry_ns && wants_new_connection(link))
            redial(link, flight);
        if (wire_is_up(link))
            break;
        if (link->timed_out || window_has_passed(link) || flight_has_timed_out(flight))
            return -ENOTCONN;

        uint64_t wait_ns = link->dialling ? WAIT_FOREVER : minus_u64(link->retry_ns, now_ns());
        runtime_wait(runtime_system(), &link->dialled, &link->lock,
                     min_u64(wait_ns, NBD_SLICE_MS * NS_PER_MS));
    }
    return 0;
}

/* Delivering */

static int deliver(struct nbd_link *link, struct flight *flight)
{
    int result = -ENOTCONN;
    while (result == -ENOTCONN && flight->parcel && flight->sends < MAX_SENDS) {
        if (await_connection(link, flight))
            break;
        result = wire_send(link, flight);
    }
    if (!result && flight->parcel->command.verb == VERB_READ && link->changes_lost &&
        (link->open_flags & DEVICE_UNVERIFIED))
        return -EIO;
    return result;
}

static int deliver_flush(struct nbd_link *link, struct flight *flight)
{
    if (link->ever_flushed && link->changes == link->flushed_changes && !link->changes_lost &&
        !wire_has_unanswered_changes(link))
        return 0;

    int err = deliver(link, flight);
    if (err || !link->changes_lost)
        return err;
    link->changes_lost = false;
    log_line(LOG_LEVEL_WARNING, "%s may have lost writes while it was away; failing a flush",
             link->device->path);
    return -EIO;
}

int nbd_link_run(struct nbd_link *link, const struct nbd_command *command)
{
    struct flight flight = {
        .link = link,
        .parcel = nbd_parcel_pack(command),
        .started_ns = now_ns(),
        .woken = PTHREAD_COND_INITIALIZER,
    };
    if (!flight.parcel)
        return -ENOMEM;
    flight.parcel->link = link;
    flight.parcel->flight = &flight;

    pthread_mutex_lock(&link->lock);
    int result =
        command->verb == VERB_FLUSH ? deliver_flush(link, &flight) : deliver(link, &flight);
    pthread_mutex_unlock(&link->lock);

    if (!result)
        nbd_parcel_unpack(flight.parcel, command);
    nbd_parcel_free(flight.parcel);
    pthread_cond_destroy(&flight.woken);
    return result;
}

bool nbd_link_make_way(struct nbd_link *link)
{
    LOCK_SCOPE(&link->lock);
    if (!wire_is_stalled(link))
        return true;

    wire_hear_out(link, &(struct flight){.link = link, .started_ns = now_ns()}, 0);
    wire_check_host(link);
    if (wire_has_unanswered_changes(link))
        return false;
    if (link->handle && TAILQ_EMPTY(&link->flights))
        wire_drop(link, "gives up the connection that timed out");
    return true;
}

int nbd_link_open(const char *uri, const struct device *device, uint32_t flags,
                  struct nbd_link **link, struct nbd_export *export, struct error *error)
{
    struct nbd_link *made = calloc(1, sizeof(*made));
    if (!made)
        return error_set(error, ENOMEM, "there is no memory left");

    made->device = device;
    made->open_flags = flags;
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
    if (wire_is_up(link))
        nbd_hang_up(link->handle);
    else if (link->handle)
        wire_cut_off(link);
    if (link->wake_fd >= 0)
        close(link->wake_fd);
    pthread_mutex_destroy(&link->lock);
    pthread_cond_destroy(&link->dialled);
    free(link->uri);
    free(link);
}
