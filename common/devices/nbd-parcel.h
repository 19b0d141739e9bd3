/* A parcel is a command with its own copy of the data. libnbd cannot take a command back, so it is
 * given a parcel, which can stay with it after the caller has timed out. */
#pragma once

#include <sys/queue.h>

#include "common/devices/nbd-link.h"
#include "common/scratch.h"

struct nbd_parcel {
    struct nbd_command command; /* its buffer is the copy */
    struct scratch copy;

    /* The link's. */
    struct nbd_link *link;
    struct flight *flight; /* NULL once nobody waits for the reply */
    LIST_ENTRY(nbd_parcel) unanswered;
    uint64_t changes_before;
};

/* NULL if memory has run out. */
struct nbd_parcel *nbd_parcel_pack(const struct nbd_command *command);
/* Copies what the server has answered to the buffer of the command that was packed. */
void nbd_parcel_unpack(const struct nbd_parcel *parcel, const struct nbd_command *command);
void nbd_parcel_free(struct nbd_parcel *parcel);

bool nbd_parcel_is_change(const struct nbd_parcel *parcel);
bool nbd_parcel_is_supported(const struct nbd_parcel *parcel, const struct nbd_export *export);

/* Hands it to libnbd, which then calls `on_reply` with the parcel. Negative if libnbd refuses. */
int64_t nbd_parcel_send(struct nbd_parcel *parcel, struct nbd_handle *handle,
                        const struct nbd_export *export, int (*on_reply)(void *parcel, int *error));
