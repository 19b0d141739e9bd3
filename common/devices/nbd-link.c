#include "common/devices/nbd-link.h"

#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/queue.h>
#include <unistd.h>

#include "common/devices/kind.h"
#include "common/devices/nbd-gag.h"
#include "common/devices/nbd-parcel.h"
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

/* A caller that waits for a command. */
struct flight {
    TAILQ_ENTRY(flight) entry;
    struct nbd_link *link;
    struct nbd_parcel *parcel; /* NULL once a stall has taken it */
    uint64_t started_ns;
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
    struct nbd_handle *handle; /* NULL unless up or stalled */
    struct nbd_export export;
    TAILQ_HEAD(, flight) flights;
    struct flight *sending; /* the one that libnbd has not sent whole, if any */
    struct flight *unsent;  /* the first that libnbd has not been given; nor have those after it */
    struct nbd_gag gag;
    LIST_HEAD(, nbd_parcel) unanswered; /* while stalled: those that nobody waits for */
    uint64_t drops;
    short polled_events; /* 0 while no one polls */
    bool server_is_leaving;

    uint64_t changes; /* acknowledged writes, trims and zeros */
    uint64_t flushed_changes;
    bool ever_flushed; /* until then, an earlier process may have left changes unflushed */
    bool changes_lost;

    pthread_cond_t dialled;
    bool dialling;
    bool timed_out;     /* from a time-out until it is up again */
    uint64_t outage_ns; /* when it dropped or stalled */
    uint64_t retry_ns;
    uint32_t backoff_ms;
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
    return now_ns() - link->outage_ns >= window_ms(link) * NS_PER_MS;
}

static bool is_up(const struct nbd_link *link)
{
    return link->handle && !link->timed_out;
}

static bool is_stalled(const struct nbd_link *link)
{
    return link->handle && link->timed_out;
}

/* A server that is only slow may yet carry these out, on top of anything newer. */
static bool has_unanswered_changes(const struct nbd_link *link)
{
    const struct nbd_parcel *parcel;
    LIST_FOREACH (parcel, &link->unanswered, unanswered)
        if (!parcel->half_sent && nbd_parcel_is_change(parcel))
            return true;
    return false;
}

static bool expects_late_replies(const struct nbd_link *link)
{
    const struct nbd_parcel *parcel;
    LIST_FOREACH (parcel, &link->unanswered, unanswered)
        if (!parcel->half_sent)
            return true;
    return false;
}

static int server_fd(const struct nbd_link *link)
{
    return link->gag.fitted ? link->gag.server_fd : nbd_aio_get_fd(link->handle);
}

static void land(struct flight *flight, int result)
{
    struct nbd_link *link = flight->link;

    if (link->sending == flight)
        link->sending = NULL;
    if (link->unsent == flight)
        link->unsent = TAILQ_NEXT(flight, entry);
    TAILQ_REMOVE(&link->flights, flight, entry);
    flight->landed = true;
    flight->result = result;
    pthread_cond_signal(&flight->woken);
}

/* Losing the server */

static void begin_outage(struct nbd_link *link, const char *news)
{
    while (!TAILQ_EMPTY(&link->flights))
        land(TAILQ_FIRST(&link->flights), -ENOTCONN);
    if (link->polled_events)
        eventfd_write(link->wake_fd, 1);

    link->outage_ns = now_ns();
    link->retry_ns = link->outage_ns;
    link->backoff_ms = MIN_BACKOFF_MS;
    bool logs = log_limit_allows(&link->drop_log, link->outage_ns);
    link->drop_logged = logs || (link->timed_out && link->drop_logged);
    if (logs)
        log_line(LOG_LEVEL_WARNING, "%s %s", link->device->path, news);
}

static void end_outage(struct nbd_link *link, const char *news)
{
    link->timed_out = false;
    if (link->drop_logged)
        log_line(LOG_LEVEL_INFO, "%s %s", link->device->path, news);
}

static void forget(struct nbd_parcel *parcel)
{
    LIST_REMOVE(parcel, unanswered);
    nbd_parcel_free(parcel);
}

static void cut_off(struct nbd_link *link)
{
    nbd_close(link->handle);
    nbd_gag_close(&link->gag);
    link->handle = NULL;
    for (struct nbd_parcel *next, *parcel = LIST_FIRST(&link->unanswered); parcel; parcel = next) {
        next = LIST_NEXT(parcel, unanswered);
        nbd_parcel_free(parcel);
    }
    LIST_INIT(&link->unanswered);
}

static void drop(struct nbd_link *link, const char *news)
{
    cut_off(link);
    link->drops++;
    link->server_is_leaving = false;
    link->changes_lost |= link->changes != link->flushed_changes;
    link->flushed_changes = link->changes;
    begin_outage(link, news);
}

/* The connection stays, because only a reply shows that a command is over: qemu-nbd and nbdkit can
 * close their end with writes still running. Hanging up can also abort nbdkit before 1.34. */
static void stall(struct nbd_link *link)
{
    struct nbd_parcel *last = link->sending ? link->sending->parcel : NULL;

    for (struct flight *flight = TAILQ_FIRST(&link->flights); flight != link->unsent;
         flight = TAILQ_NEXT(flight, entry)) {
        LIST_INSERT_HEAD(&link->unanswered, flight->parcel, unanswered);
        flight->parcel->flight = NULL;
        flight->parcel = NULL;
    }
    begin_outage(link, "does not answer; waiting for it");
    link->timed_out = true;
    nbd_discard_at_close(server_fd(link));

    /* The rest of a failed change is never sent: by then, another host may own the device. */
    if (last && nbd_parcel_is_change(last)) {
        last->half_sent = true;
        if (nbd_gag_fit(&link->gag, link->handle))
            drop(link, "does not answer; reconnecting");
    }
}

/* Running the connection */

static int on_reply(void *context, int *error)
{
    struct nbd_parcel *parcel = context;
    struct nbd_link *link = parcel->link;
    bool is_flush = parcel->command.verb == VERB_FLUSH;

    if (!*error && nbd_parcel_is_change(parcel))
        link->changes += link->export.can_flush || !link->export.can_fua;
    if (!*error && is_flush) {
        link->flushed_changes = max_u64(link->flushed_changes, parcel->changes_before);
        link->ever_flushed = true;
    }
    /* A server that says this waits for its clients to leave. */
    link->server_is_leaving |= *error == ESHUTDOWN;

    if (parcel->flight) {
        land(parcel->flight, *error == ESHUTDOWN ? -ENOTCONN : -*error);
        return 1;
    }
    /* The server may report a loss only once, and nobody has heard this. */
    link->changes_lost |= *error && is_flush && link->changes != link->flushed_changes;
    forget(parcel);
    return 1;
}

static bool wants_to_write(const struct nbd_link *link)
{
    return !link->gag.fitted && (nbd_aio_get_direction(link->handle) & LIBNBD_AIO_DIRECTION_WRITE);
}

/* libnbd is given one command at a time, so that a stall knows which ones the server has whole. */
static void send_unsent(struct nbd_link *link)
{
    while (nbd_aio_is_ready(link->handle)) {
        struct flight *flight = link->sending = link->unsent;
        if (!flight)
            return;
        link->unsent = TAILQ_NEXT(flight, entry);
        if (nbd_parcel_send(flight->parcel, link->handle, &link->export, on_reply) < 0 &&
            !flight->landed)
            land(flight, nbd_get_errno() == ENOMEM ? -ENOMEM : -EIO);
    }
}

/* Follows every call that runs libnbd's state machine. */
static void check_connection(struct nbd_link *link)
{
    if (!link->timed_out && !link->server_is_leaving)
        send_unsent(link);

    bool stall_is_over = link->timed_out && !expects_late_replies(link);
    if (link->server_is_leaving && !has_unanswered_changes(link))
        drop(link, "is shutting down; reconnecting");
    else if (nbd_aio_is_dead(link->handle) || nbd_aio_is_closed(link->handle))
        drop(link, "has dropped the connection; reconnecting");
    else if (stall_is_over && link->gag.fitted)
        drop(link, "has half of a write that timed out; reconnecting");
    else if (stall_is_over)
        end_outage(link, "answers again");
    else if (link->polled_events == POLLIN && wants_to_write(link))
        eventfd_write(link->wake_fd, 1);
}

/* Drops the lock meanwhile, and returns whether the server has stirred. libnbd stops sending if it
 * is told of a reply that is not there. */
static bool poll_for_all(struct nbd_link *link, int wait_ms)
{
    uint64_t drops = link->drops;
    link->polled_events = wants_to_write(link) ? POLLIN | POLLOUT : POLLIN;
    struct pollfd watched[] = {{server_fd(link), link->polled_events, 0},
                               {link->wake_fd, POLLIN, 0}};

    pthread_mutex_unlock(&link->lock);
    if (poll(watched, COUNT_OF(watched), wait_ms) > 0 && watched[1].revents)
        eventfd_read(link->wake_fd, &(eventfd_t){0});
    pthread_mutex_lock(&link->lock);
    link->polled_events = 0;
    if (link->drops != drops)
        return false;

    if (link->gag.fitted)
        nbd_gag_relay(&link->gag, link->handle);
    else if (watched[0].revents & (POLLIN | POLLHUP | POLLERR))
        nbd_aio_notify_read(link->handle);
    else if ((watched[0].revents & POLLOUT) && wants_to_write(link))
        nbd_aio_notify_write(link->handle);
    check_connection(link);
    return watched[0].revents != 0;
}

static void pass_polling_on(struct nbd_link *link)
{
    if (!link->polled_events && !TAILQ_EMPTY(&link->flights))
        pthread_cond_signal(&TAILQ_FIRST(&link->flights)->woken);
}

/* Regaining the server */

/* Takes in the late replies to a stalled link, for as long as they keep coming. */
static void hear_out(struct nbd_link *link, const struct flight *flight, int wait_ms)
{
    while (is_stalled(link) && !link->polled_events && poll_for_all(link, wait_ms) &&
           !has_timed_out(flight))
        wait_ms = NBD_SLICE_MS;
    pass_polling_on(link);
}

static void check_on_stall(struct nbd_link *link, const struct flight *flight)
{
    hear_out(link, flight, 0);
    if (!is_stalled(link) || !window_has_passed(link))
        return;
    /* Writes that have not arrived must not do so when the network is back, however late. */
    if (nbd_host_is_silent(server_fd(link)))
        drop(link, "is out of reach; reconnecting");
    else if (has_unanswered_changes(link) && log_limit_allows(&link->retry_log, now_ns()))
        log_line(LOG_LEVEL_WARNING,
                 "%s has not answered a write that timed out, and is not used until it does; mend "
                 "or restart that server",
                 link->device->path);
}

static bool wants_new_connection(const struct nbd_link *link)
{
    return !link->handle ||
           (link->timed_out && window_has_passed(link) && !has_unanswered_changes(link));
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
        drop(link, "answers only on a new connection");
    link->handle = handle;
    link->export = *export;
    end_outage(link, "is connected again");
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
    hear_out(link, flight, err ? 0 : NBD_SLICE_MS);
    link->dialling = false;
    pthread_cond_broadcast(&link->dialled);

    if (!err) {
        adopt(link, handle, &export);
    } else if (!is_up(link)) {
        link->retry_ns = now_ns() + link->backoff_ms * NS_PER_MS;
        link->backoff_ms = min_u32(2 * link->backoff_ms, MAX_BACKOFF_MS);
        if (log_limit_allows(&link->retry_log, now_ns()))
            log_line(LOG_LEVEL_WARNING, "cannot reconnect to %s: %s; still trying",
                     link->device->path, error.text);
    }
}

static int await_connection(struct nbd_link *link, const struct flight *flight)
{
    while (!is_up(link)) {
        if (is_stalled(link))
            check_on_stall(link, flight);
        if (!link->dialling && now_ns() >= link->retry_ns && wants_new_connection(link))
            redial(link, flight);
        if (is_up(link))
            break;
        if (link->timed_out || window_has_passed(link) || has_timed_out(flight))
            return -ENOTCONN;

        uint64_t wait_ns = link->dialling ? WAIT_FOREVER : minus_u64(link->retry_ns, now_ns());
        runtime_wait(runtime_system(), &link->dialled, &link->lock,
                     min_u64(wait_ns, NBD_SLICE_MS * NS_PER_MS));
    }
    return 0;
}

/* Sending */

static void await_landing(struct nbd_link *link, struct flight *flight)
{
    /* If it was this process that stood still, the reply is there and needs only to be read. */
    uint64_t last_chance_ns = UINT64_MAX;

    while (!flight->landed) {
        if (last_chance_ns == UINT64_MAX && has_timed_out(flight))
            last_chance_ns = now_ns() + NBD_SLICE_MS * NS_PER_MS;
        if (now_ns() >= last_chance_ns) {
            stall(link);
            flight->result = -ETIMEDOUT;
        } else if (link->polled_events) {
            runtime_wait(runtime_system(), &flight->woken, &link->lock, NBD_SLICE_MS * NS_PER_MS);
        } else {
            poll_for_all(link, NBD_SLICE_MS);
        }
    }
    pass_polling_on(link);
}

static int send_once(struct nbd_link *link, struct flight *flight)
{
    if (!nbd_parcel_is_supported(flight->parcel, &link->export))
        return -ENOTSUP;

    flight->landed = false;
    flight->parcel->changes_before = link->changes;
    TAILQ_INSERT_TAIL(&link->flights, flight, entry);
    if (!link->unsent)
        link->unsent = flight;
    check_connection(link);
    await_landing(link, flight);
    return flight->result;
}

static int deliver(struct nbd_link *link, struct flight *flight)
{
    int result = -ENOTCONN;
    for (int sends = 0; result == -ENOTCONN && flight->parcel && sends < MAX_SENDS; sends++) {
        if (await_connection(link, flight))
            break;
        result = send_once(link, flight);
    }
    if (!result && flight->parcel->command.verb == VERB_READ && link->changes_lost &&
        (link->open_flags & DEVICE_UNVERIFIED))
        return -EIO;
    return result;
}

static int deliver_flush(struct nbd_link *link, struct flight *flight)
{
    if (link->ever_flushed && link->changes == link->flushed_changes && !link->changes_lost &&
        !has_unanswered_changes(link))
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
    if (!is_stalled(link))
        return true;

    hear_out(link, &(struct flight){.link = link, .started_ns = now_ns()}, 0);
    if (has_unanswered_changes(link))
        return false;
    if (link->handle && TAILQ_EMPTY(&link->flights))
        drop(link, "gives up the connection that timed out");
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
    if (is_up(link))
        nbd_hang_up(link->handle);
    else if (link->handle)
        cut_off(link);
    if (link->wake_fd >= 0)
        close(link->wake_fd);
    pthread_mutex_destroy(&link->lock);
    pthread_cond_destroy(&link->dialled);
    free(link->uri);
    free(link);
}
