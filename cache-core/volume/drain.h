/* Bringing a backend up to date, and switching its order on and off. Calls are locked, and may
 * wait. */
#pragma once

#include "cache-core/volume/volume.h"

/* Destages every block that was dirty at the call, or a later version of it. It goes on past
 * blocks that the backend refuses, and returns the first error. Lost blocks are left, and give
 * -EBADMSG if an order cannot get past them. With `accept_loss`, those in an order are dropped. */
int drain_dirty(struct volume *volume, bool accept_loss, const struct cancel *cancel);

/* Destages what was written before the hold began. */
int drain_held(struct volume *volume, const struct cancel *cancel);

/* Destages all but the open epoch, so that a direct change takes its place in the order. */
int drain_closed_epochs(struct volume *volume);

/* Gives the volume an order if its mode or a hold needs one, and takes it away otherwise. The
 * caller has claimed the whole volume, and is its destager. */
int drain_update_order(struct volume *volume);
