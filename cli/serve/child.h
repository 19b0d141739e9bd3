/* One run of nbdkit as a child of `larder serve`, from its start to its end.
 *
 * The child is killed if this process dies. That loses nothing, since staging outlives it, and it
 * frees the devices at once for the next server.
 */
#pragma once

#include <signal.h>
#include <stdbool.h>
#include <sys/types.h>

#include "common/error.h"
#include "common/string-list.h"

/* The signals that end `larder serve`, and SIGCHLD, as a descriptor. */
struct signals {
    int fd;
    sigset_t former_mask;
};
int signals_catch(struct signals *signals, struct error *error);

struct child {
    pid_t pid;
    int ready_fd; /* -1 once it has spoken or closed */
    bool ready;
    bool refused;
    int wait_status; /* after CHILD_ENDED */
};

enum child_event {
    CHILD_READY,
    CHILD_ENDED,
    CHILD_STOP_ASKED,
    CHILD_TIMED_OUT,
};

int child_start(struct child *child, const struct string_list *line, const struct signals *signals,
                struct error *error);
/* `deadline_ns` is on the monotonic clock, or WAIT_FOREVER. */
enum child_event child_wait(struct child *child, const struct signals *signals,
                            uint64_t deadline_ns);
