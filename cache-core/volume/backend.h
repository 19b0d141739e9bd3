/* The gate through which every change and flush reaches a backend.
 *
 * It makes durable, before a change, whatever a restart would need to know about it, and it draws
 * the consequences of a failed flush. Calls are locked and may wait, unless they say otherwise.
 */
#pragma once

#include "cache-core/volume/volume.h"

struct change {
    struct list link;
    struct span span;
    bool direct; /* a client's, as opposed to destage */
};

/* On success the caller may change the span, and then calls backend_end_change(). */
int backend_begin_change(struct volume *volume, struct change *change);
void backend_end_change(struct volume *volume, struct change *change);

/* Succeeds only if nothing has been lost since `backend.failures` had the value `failures`. */
int backend_flush(struct volume *volume, uint64_t failures);
/* Covers the clients' direct changes. */
int backend_flush_for_client(struct volume *volume);
/* The last step of a client's flush, which began when `backend.loss_reports` was `reports`. Gives
 * -EIO if direct changes were lost: to the first flush that ends, and to all that overlap it. */
int backend_report_loss(struct volume *volume, uint64_t reports);
/* Not locked. The last step of a client's change, which began when `backend.losses` was `losses`.
 * A loss since then may have been its own, and may have been reported before it was done. */
void backend_note_overlap(struct volume *volume, uint32_t losses);
/* No client is to be told of the changes that have been lost so far. */
void backend_excuse_loss(struct volume *volume);
/* Drops the clean blocks where the backend has unflushed changes. */
void backend_distrust_intents(struct volume *volume);

/* Not locked. A client's use of the backend goes between these, so that destage makes way. */
void backend_enter(struct volume *volume);
void backend_leave(struct volume *volume);
bool backend_is_idle(const struct volume *volume, uint64_t now_ns);
