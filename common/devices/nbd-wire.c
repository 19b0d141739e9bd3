#include "common/devices/nbd-wire.h"

#include <errno.h>
#include <poll.h>
#include <sys/eventfd.h>

enum {
    FIRST_BACKOFF_MS = 20
};

bool flight_has_timed_out(const struct flight *flight)
{
    uint64_t timeout_ns = flight->link->device->timeout_ms * NS_PER_MS;
    return timeout_ns && now_ns() - flight->started_ns >= timeout_ns;
}

bool wire_has_unanswered_changes(const struct nbd_link *link)
{
    const struct nbd_parcel *parcel;
    LIST_FOREACH (parcel, &link->unanswered, unanswered)
        if (nbd_parcel_is_change(parcel))
            return true;
    return false;
}

static bool has_changes_in_flight(const struct nbd_link *link)
{
    for (const struct flight *flight = TAILQ_FIRST(&link->flights); flight != link->unsent;
         flight = TAILQ_NEXT(flight, entry))
        if (flight != link->sending && nbd_parcel_is_change(flight->parcel))
            return true;
    return false;
}

static bool has_other_flush_out(const struct nbd_link *link, const struct nbd_parcel *own)
{
    const struct nbd_parcel *parcel;

    for (const struct flight *flight = TAILQ_FIRST(&link->flights); flight != link->unsent;
         flight = TAILQ_NEXT(flight, entry))
        if (flight->parcel != own && flight->parcel->command.verb == VERB_FLUSH)
            return true;
    LIST_FOREACH (parcel, &link->unanswered, unanswered)
        if (parcel != own && parcel->command.verb == VERB_FLUSH)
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
    link->backoff_ms = FIRST_BACKOFF_MS;
    bool logs = log_limit_allows(&link->drop_log, link->outage_ns);
    link->drop_logged = logs || (link->timed_out && link->drop_logged);
    if (logs)
        log_line(LOG_LEVEL_WARNING, "%s %s", link->device->path, news);
}

void wire_end_outage(struct nbd_link *link, const char *news)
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

void wire_cut_off(struct nbd_link *link)
{
    nbd_close(link->handle);
    nbd_gag_close(&link->gag);
    nbd_parcel_free(link->half_sent);
    link->half_sent = NULL;
    link->handle = NULL;
    for (struct nbd_parcel *next, *parcel = LIST_FIRST(&link->unanswered); parcel; parcel = next) {
        next = LIST_NEXT(parcel, unanswered);
        nbd_parcel_free(parcel);
    }
    LIST_INIT(&link->unanswered);
}

void wire_drop(struct nbd_link *link, const char *news)
{
    wire_cut_off(link);
    link->drops++;
    link->server_is_leaving = false;
    link->changes_lost |= link->changes != link->flushed_changes;
    link->flushed_changes = link->covered_changes = link->changes;
    begin_outage(link, news);
}

void wire_check_host(struct nbd_link *link)
{
    if (!wire_is_stalled(link) || !nbd_host_is_silent(server_fd(link)))
        return;
    if (wire_has_unanswered_changes(link))
        log_line(LOG_LEVEL_WARNING,
                 "%s went out of reach with writes unanswered; if its server was hanging, restart "
                 "it before the network is back, or they may land on newer ones",
                 link->device->path);
    wire_drop(link, "is out of reach; reconnecting");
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
        LIST_REMOVE(last, unanswered);
        link->half_sent = last;
    }
    wire_check_host(link);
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
        link->covered_changes = max_u64(link->covered_changes, parcel->changes_before);
        /* The server may report their loss to the other flush alone. */
        if (!has_other_flush_out(link, parcel))
            link->flushed_changes = link->covered_changes;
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
    if (parcel != link->half_sent)
        forget(parcel);
    return 1;
}

static bool wants_to_write(const struct nbd_link *link)
{
    return !link->half_sent && (nbd_aio_get_direction(link->handle) & LIBNBD_AIO_DIRECTION_WRITE);
}

/* libnbd is given one command at a time, so that a stall knows which ones the server has whole. */
static void send_unsent(struct nbd_link *link)
{
    while (nbd_aio_is_ready(link->handle)) {
        struct flight *flight = link->sending = link->server_is_leaving ? NULL : link->unsent;
        if (!flight)
            return;
        link->unsent = TAILQ_NEXT(flight, entry);
        flight->sends++;
        if (nbd_parcel_send(flight->parcel, link->handle, &link->export, on_reply) < 0 &&
            !flight->landed)
            land(flight, nbd_get_errno() == ENOMEM ? -ENOMEM : -EIO);
    }
}

/* Follows every call that runs libnbd's state machine. */
static void check_connection(struct nbd_link *link)
{
    if (!link->timed_out)
        send_unsent(link);

    bool stall_is_over = link->timed_out && LIST_EMPTY(&link->unanswered);
    /* Its successor may be listening already, while it still works on our writes. */
    if (link->server_is_leaving && !has_changes_in_flight(link) &&
        !wire_has_unanswered_changes(link))
        wire_drop(link, "is shutting down; reconnecting");
    else if (nbd_aio_is_dead(link->handle) || nbd_aio_is_closed(link->handle))
        wire_drop(link, "has dropped the connection; reconnecting");
    else if (stall_is_over && link->gag.fitted)
        wire_drop(link, "has half of a write that timed out; reconnecting");
    else if (stall_is_over)
        wire_end_outage(link, "answers again");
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
    if (link->half_sent && !link->gag.fitted && nbd_gag_fit(&link->gag, link->handle))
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

void wire_hear_out(struct nbd_link *link, const struct flight *flight, int wait_ms)
{
    while (wire_is_stalled(link) && !link->polled_events && poll_for_all(link, wait_ms) &&
           !flight_has_timed_out(flight))
        wait_ms = NBD_SLICE_MS;
    pass_polling_on(link);
}

static void await_landing(struct nbd_link *link, struct flight *flight)
{
    /* If it was this process that stood still, the reply is there and needs only to be read. */
    uint64_t last_chance_ns = UINT64_MAX;

    while (!flight->landed) {
        if (last_chance_ns == UINT64_MAX && flight_has_timed_out(flight))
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

int wire_send(struct nbd_link *link, struct flight *flight)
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
