#include "filters/filter.h"

static nbdkit_backend *backend_beneath;

static void filter_load(void)
{
    service_load(this_filter.layer);
}

static int filter_config(nbdkit_next_config *next, nbdkit_backend *backend, const char *key,
                         const char *value)
{
    enum key_verdict verdict = service_configure(this_filter.layer, key, value);
    if (verdict == KEY_PASSED)
        return next(backend, key, value);
    return verdict == KEY_TAKEN ? 0 : -1;
}

static int filter_get_ready(int thread_model)
{
    return service_get_ready(thread_model == NBDKIT_THREAD_MODEL_PARALLEL);
}

static int open_beneath(const struct beneath_request *request, struct device **device,
                        struct error *error)
{
    return beneath_open(backend_beneath, request, device, error);
}

static int filter_after_fork(nbdkit_backend *backend)
{
    backend_beneath = backend;
    return service_after_fork(this_filter.layer, open_beneath);
}

static void filter_cleanup(nbdkit_backend *backend)
{
    (void)backend;
    service_cleanup();
}

/* There is no .thread_model, whose signature differs between versions of nbdkit. */
static struct nbdkit_filter filter = {
    .load = filter_load,
    .config = filter_config,
    .get_ready = filter_get_ready,
    .after_fork = filter_after_fork,
    .cleanup = filter_cleanup,
};

/* nbdkit copies the structure before it calls .load. */
__attribute__((constructor)) static void complete_filter(void)
{
    filter.name = this_filter.name;
    filter.description = this_filter.description;
    filter.config_help = service_key_help(this_filter.layer);
    if (this_filter.may_serve)
        filter_add_serving(&filter);
}

NBDKIT_DLL_PUBLIC struct nbdkit_filter *filter_init(void);
NBDKIT_REGISTER_FILTER(filter)
