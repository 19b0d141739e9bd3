/* Work that goes on without a client waiting for it. */
#pragma once

#include <stdbool.h>

enum job {
    JOB_COMMIT,  /* writes staging out, renews the lease, shortens the journal */
    JOB_RECLAIM, /* evicts and copies forward */
    JOB_DESTAGE, /* also cleans parity and prefetches; several may run at once */
    JOB_REPAIR,  /* rebuilds, changes classes, rebalances and scrubs */
    JOB_COUNT,
};

/* Lets a long call be given up: it returns -ECANCELED soon after `cancelled` is set. */
struct cancel {
    _Atomic bool cancelled;
};
