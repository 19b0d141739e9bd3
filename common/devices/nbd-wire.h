/* The wire runs a link's commands over the connection that it has, until that drops or stalls. It
 * never dials: that is nbd-link.c's part. Every call holds the link's lock. */
#pragma once

#include <sys/queue.h>

#include "common/devices/nbd-gag.h"
#include "common/devices/nbd-parcel.h"
#include "common/log.h"
#include "common/runtime.h"
#include "common/units.h"

/* A caller that waits for a command. */
struct flight {
    TAILQ_ENTRY(flight) entry;
    struct nbd_link *link;
    struct nbd_parcel *parcel; /* NULL once a stall has taken it */
    uint64_t started_ns;
    uint32_t sends;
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
    /* A change that a stall cut short. libnbd must not run again until the gag is fitted. */
    struct nbd_parcel *half_sent;
    struct nbd_gag gag;
    LIST_HEAD(, nbd_parcel) unanswered; /* while stalled: the others that nobody waits for */
    uint64_t drops;
    short polled_events; /* 0 while no one polls */
    bool server_is_leaving;

    uint64_t changes;         /* acknowledged writes, trims and zeros */
    uint64_t covered_changes; /* by a flush that succeeded */
    uint64_t flushed_changes; /* and by every flush beside it */
    bool ever_flushed;        /* until then, an earlier process may have left changes unflushed */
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

static inline uint64_t now_ns(void)
{
    return runtime_now_ns(runtime_system());
}

static inline bool wire_is_up(const struct nbd_link *link)
{
    return link->handle && !link->timed_out;
}

static inline bool wire_is_stalled(const struct nbd_link *link)
{
    return link->handle && link->timed_out;
}

bool flight_has_timed_out(const struct flight *flight);

/* Sends at most once on a link that is up, and waits. Drops the lock meanwhile. Gives -ENOTCONN if
 * the connection drops or another command stalls it, and -ETIMEDOUT if this one does. */
int wire_send(struct nbd_link *link, struct flight *flight);

/* Takes in the late replies to a stalled link, for as long as they keep coming and the flight has
 * time. Waits `wait_ms` for the first. Drops the lock meanwhile. */
void wire_hear_out(struct nbd_link *link, const struct flight *flight, int wait_ms);
/* A server that is only slow may yet carry these out, on top of anything newer. */
bool wire_has_unanswered_changes(const struct nbd_link *link);
/* Drops a stalled connection whose host is out of reach. Its writes would otherwise arrive when the
 * network is back, however late that is. */
void wire_check_host(struct nbd_link *link);

/* Closes the connection. `news` follows the device's name in the log. */
void wire_drop(struct nbd_link *link, const char *news);
void wire_end_outage(struct nbd_link *link, const char *news);
/* The same as a drop, for a link that is being freed. */
void wire_cut_off(struct nbd_link *link);
