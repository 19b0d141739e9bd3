/* What makes a module one of Larder's filters. Each filter links its own copy of this folder.
 *
 * The work is in the library, which all modules share. A filter gives the service its keys and, if
 * it is the layer that serves the clients, their requests and a way to the layer beneath.
 */
#pragma once

#include <nbdkit-filter.h>

#include "service/service.h"

/* Each filter's own file defines it. */
struct filter_kind {
    enum setting_layer layer;
    const char *name;
    const char *description;
    bool may_serve; /* otherwise nbdkit takes requests straight past it */
};
extern const struct filter_kind this_filter;

/* serve.c: adds the callbacks for connections and requests. */
void filter_add_serving(struct nbdkit_filter *filter);

/* beneath.c: makes a device of a context that all threads share. */
int beneath_open(nbdkit_backend *backend, const struct beneath_request *request,
                 struct device **device, struct error *error);
