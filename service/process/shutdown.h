/* Stops the server in bounded time, whatever clients and devices do.
 *
 * Once nbdkit has seen SIGTERM it fails every request, which a guest takes for a disk error, and
 * waits for idle clients for ever. So its signals come here first. Requests are held back while the
 * service stops; clients then see only a dropped connection, and resend to the next server.
 */
#pragma once

#include <stdbool.h>

/* The process exits with success if either of the first two says that all is durable. If they
 * take too long, it exits without them. */
struct shutdown_steps {
    /* Holds back requests, and does what is urgent. */
    bool (*secure)(void);
    /* The orderly rest. */
    bool (*stop)(void);
    /* Drops the clients. False if nbdkit could not survive that, as it has requests to answer. */
    bool (*hang_up)(void);
};

/* Call once nbdkit has set its own handlers. `steps` must last. */
int shutdown_watch(const struct shutdown_steps *steps);
/* The steps wait for this. */
void shutdown_started(void);
/* For when nbdkit is exiting: returns once the steps have run, for a signal or for this call. */
void shutdown_finish(void);
