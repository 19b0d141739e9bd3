/* The one server of this process, as the plugin and the filters see it.
 *
 * Each module only announces itself and hands on its keys and nbdkit's calls. The service starts
 * and stops with the outermost of them. Calls that return int give 0, or -1 after logging why.
 */
#pragma once

#include "common/settings.h"
#include "service/export.h"

/* Setting up, in nbdkit's order and on its main thread */

void service_load(enum setting_layer layer);

enum key_verdict {
    KEY_REFUSED = -1,
    KEY_TAKEN,
    KEY_PASSED, /* it is for a layer beneath */
};
enum key_verdict service_configure(enum setting_layer layer, const char *key, const char *value);
/* The keys that the layer takes, for nbdkit --help. The text is never freed. */
const char *service_key_help(enum setting_layer layer);

/* `parallel` is false if the layers beneath must get one request at a time. */
int service_get_ready(bool parallel);

/* How a filter is to make a device of the layer beneath it. */
struct beneath_request {
    const char *path; /* for messages; outlives the device, as `origin` does */
    bool read_only;
    bool serialise;
    struct device *origin; /* the disk at the bottom, if it is known */
    uint64_t address_hash; /* identifies the disk otherwise; 0 for nothing */
    uint64_t window_hash;  /* tells parts of one disk apart */
};
typedef int beneath_opener(const struct beneath_request *request, struct device **device,
                           struct error *error);

/* `open_beneath` is NULL for the plugin. */
int service_after_fork(enum setting_layer layer, beneath_opener *open_beneath);
void service_cleanup(void);

/* Serving, from any thread */

/* True for the layer that serves the clients. The other filters pass everything on. */
bool service_is_front(enum setting_layer layer);

/* Stops at the first call that gives -1. */
int service_list_exports(int (*visit)(void *context, const char *name), void *context);
/* Gives the volume of that name or, to the plugin beneath a cache, the backend that the cache is
 * opening. Returns NULL and fills `error` if there is none. */
struct export *service_open_export(enum setting_layer layer, const char *name, struct error *error);
void service_close_export(struct export *export);
