#include "service/volumes.h"

#include <errno.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/devices/names.h"
#include "common/log.h"
#include "common/size.h"
#include "service/backend.h"
#include "service/changes.h"
#include "service/other-arrays.h"

void served_volume_free(struct served_volume *volume)
{
    export_destroy(&volume->front);
    export_destroy(&volume->back);
    meter_free(volume->front.meter);
    free(volume->backend_name);
    free(volume);
}

struct served_volume *served_volume_create(const struct server *server,
                                           const struct volume_settings *settings)
{
    const char *path = state_backend_name(settings);
    char stock[sizeof(server->stack.line.plugin) + 16];
    (void)snprintf(stock, sizeof(stock), "the %s plugin", server->stack.line.plugin);
    if (!path)
        path = stack_file(&server->stack) ? stack_file(&server->stack) : stock;

    struct served_volume *volume = calloc(1, sizeof(*volume));
    if (!volume)
        return NULL;
    export_init(&volume->front);
    export_init(&volume->back);
    memcpy(volume->name, settings->name, sizeof(volume->name));
    volume->backend_name = strdup(device_name_for_display(path).text);
    volume->front.meter = meter_create();
    if (volume->backend_name && volume->front.meter)
        return volume;
    served_volume_free(volume);
    return NULL;
}

/* The place in the list that points to `volume`; for NULL, its end. */
static struct served_volume **link_to(struct server *server, const struct served_volume *volume)
{
    struct served_volume **link = &server->volumes;
    while (*link != volume)
        link = &(*link)->next;
    return link;
}

void served_volume_enlist(struct server *server, struct served_volume *volume)
{
    LOCK_SCOPE(&server->lock);
    *link_to(server, NULL) = volume;
}

void served_volume_delist(struct server *server, struct served_volume *volume)
{
    LOCK_SCOPE(&server->lock);
    *link_to(server, volume) = volume->next;
}

void served_volume_set_available(struct server *server, struct served_volume *volume,
                                 bool available)
{
    LOCK_SCOPE(&server->lock);
    volume->available = available;
    volume->removing = false;
}

int served_volume_attach(struct server *server, struct served_volume *volume,
                         const struct volume_options *options, struct error *error)
{
    struct export *front = &volume->front;
    struct device *backend = backend_device(volume);
    const struct volume_setup setup = {
        .name = volume->name,
        .backend = backend,
        .raid = stack_has(&server->stack, LAYER_DELTA) ? volume->raid : NULL,
        .options = *options,
    };

    int err = backend_start(volume, error);
    if (!err && server->engine)
        err = engine_attach(server->engine, &setup, &front->cached, error);
    if (err)
        return err;
    front->device = front->cached ? engine_volume_device(front->cached) : backend;
    front->gate = &server->front_gate;
    front->size_bytes = front->device->size_bytes;
    front->read_only = backend->read_only;
    served_volume_set_available(server, volume, true);
    return 0;
}

/* Starting and stopping */

/* A backend that has been served before may be down. One that has not is more likely a slip. */
static bool may_wait_for(struct server *server, const struct served_volume *volume, int err)
{
    return err != -EEXIST && err != -EBUSY &&
           (notes_know_volume(&server->notes, volume->name, volume->backend_name) ||
            changes_added_volume(server, volume->name));
}

int volumes_open(struct server *server, struct error *error)
{
    const struct settings *all = &server->settings;
    bool has_base = volume_has_backend(&all->base) || !stack_has(&server->stack, LAYER_PLUGIN);
    bool several = all->volume_count + has_base > 1;

    for (uint32_t i = !has_base; i <= all->volume_count; i++) {
        const struct volume_settings *settings = i ? all->volumes[i - 1] : &all->base;
        struct served_volume *volume = served_volume_create(server, settings);
        if (!volume)
            return error_set(error, ENOMEM, "out of memory");
        served_volume_enlist(server, volume);

        int err = backend_open(server, volume, settings, error);
        if (err && !(several && may_wait_for(server, volume, err)))
            return err;
        if (err)
            log_event(LOG_LEVEL_WARNING, "backend-missing",
                      "volume \"%s\" waits for its backend: %s", volume->name, error->text);
    }
    return other_arrays_check(server, server->volumes, error);
}

static void note_unattached(void *context, const char *name, bool attached,
                            const struct volume_status *status)
{
    if (!attached && status->dirty_bytes)
        json_put_u64(context, name, status->dirty_bytes);
}

static void warn_of_unattached(struct server *server)
{
    JSON_SCOPE(dirty) = json_object();
    const char *name;
    json_t *bytes;

    engine_list_volumes(server->engine, note_unattached, dirty);
    json_object_foreach (dirty, name, bytes)
        if (!volumes_find(server, name))
            log_line(LOG_LEVEL_WARNING,
                     "the array holds %s of dirty data for volume \"%s\", which is not configured; "
                     "its backend is out of date until it is served under that name and drained",
                     size_format((uint64_t)json_integer_value(bytes)).text, name);
}

int volumes_attach(struct server *server, struct error *error)
{
    for (struct served_volume *volume = server->volumes; volume; volume = volume->next) {
        const struct volume_settings *settings = settings_volume(&server->settings, volume->name);
        int err = backend_device(volume)
                      ? served_volume_attach(server, volume, &settings->options, error)
                      : 0;
        if (err)
            return err;
    }
    if (server->engine)
        warn_of_unattached(server);
    return 0;
}

static int retry(struct server *server, struct served_volume *volume, struct error *error)
{
    struct settings copy;
    pthread_mutex_lock(&server->settings_lock);
    int err = settings_copy(&copy, &server->settings);
    pthread_mutex_unlock(&server->settings_lock);
    if (err)
        return err;
    /* This may wait long for a remote backend, and must not hold up `larder set` meanwhile. */
    err = backend_open(server, volume, settings_volume(&copy, volume->name), error);
    settings_free(&copy);
    if (err)
        return err;

    LOCK_SCOPE(&server->settings_lock);
    err = served_volume_attach(server, volume,
                               &settings_volume(&server->settings, volume->name)->options, error);
    if (err) {
        static struct log_limit limit;
        if (log_limit_allows(&limit, runtime_now_ns(runtime_system())))
            log_line(LOG_LEVEL_ERROR, "%s", error->text);
        backend_close(server, volume);
    }
    return err;
}

void volumes_retry(struct server *server)
{
    struct error error;
    for (struct served_volume *volume = server->volumes; volume; volume = volume->next)
        if (!volume->available && !server->front_gate.closed && retry(server, volume, &error) == 0)
            log_event(LOG_LEVEL_INFO, "backend-back", "volume \"%s\" has its backend again",
                      volume->name);
}

int volumes_flush(struct server *server)
{
    int first = 0;
    for (struct served_volume *volume = server->volumes; volume; volume = volume->next) {
        bool needed = volume->available && !volume->front.read_only;
        if (needed && volume->raid)
            raid_excuse_absent(volume->raid);
        int err = needed ? export_flush_aside(&volume->front) : 0;
        if (!err && export_owes_an_error(&volume->front))
            err = -EIO;
        if (err)
            log_line(LOG_LEVEL_ERROR, "cannot flush %s: %s", volume->backend_name, strerror(-err));
        first = first ? first : err;
    }
    return first;
}

void volumes_close(struct server *server)
{
    for (struct served_volume *volume = server->volumes; volume; volume = volume->next) {
        served_volume_set_available(server, volume, false);
        backend_leave_layer(volume);
    }
    gate_close(&server->back_gate, false);
    gate_wait_empty(&server->back_gate);
    for (struct served_volume *volume = server->volumes; volume; volume = volume->next)
        backend_close(server, volume);
}

/* Using */

struct served_volume *volumes_find(const struct server *server, const char *name)
{
    struct served_volume *volume = server->volumes;
    while (volume && strcmp(volume->name, name) != 0)
        volume = volume->next;
    return volume;
}

int volumes_use(struct server *server, const char *name, bool connection,
                struct served_volume **volume, struct error *error)
{
    LOCK_SCOPE(&server->lock);
    struct served_volume *found = volumes_find(server, name);
    if (!found && !*name && server->volumes)
        return error_set(error, ENOENT, "the volumes have names; give one, such as \"%s\"",
                         server->volumes->name);
    if (!found)
        return error_set(error, ENOENT, "there is no volume \"%.200s\"; see larder status", name);
    if (!found->available)
        return error_set(error, ENXIO, "volume \"%s\" is waiting for %s, or is being removed", name,
                         found->backend_name);
    found->users++;
    found->connections += connection;
    *volume = found;
    return 0;
}

void volumes_let_go(struct server *server, struct served_volume *volume, bool connection)
{
    LOCK_SCOPE(&server->lock);
    volume->users--;
    volume->connections -= connection;
}

static bool is_synced(struct raid *raid)
{
    struct raid_status status;
    raid_status(raid, &status);
    return !status.unsynced_stripes;
}

static int drain(struct served_volume *volume, const struct cancel *cancel, struct error *error)
{
    int err = volume->front.cached ? engine_drain(volume->front.cached, cancel, error) : 0;
    if (err || volume->front.read_only)
        return err;
    if (volume->raid && !is_synced(volume->raid)) {
        /* A degraded RAID cannot become whole, but its parity can still become current. */
        err = raid_wait(volume->raid, &cancel->cancelled, error);
        if (err && !is_synced(volume->raid))
            return err;
    }
    err = volume->front.cached ? 0 : export_flush_aside(&volume->front);
    return err ? error_set(error, -err, "cannot flush %s: %s", volume->backend_name, strerror(-err))
               : 0;
}

/* Each drop fails one drain, as it fails one FLUSH, since nothing can bring those writes back. */
static bool has_news_of_a_drop(struct served_volume *volume)
{
    struct volume_status status = {0};
    if (volume->front.cached)
        engine_volume_status(volume->front.cached, &status);
    return status.untold_drop &&
           atomic_exchange(&volume->drained_drop, status.untold_drop) != status.untold_drop;
}

int served_volume_drain(struct served_volume *volume, const struct cancel *cancel,
                        struct error *error)
{
    int err = drain(volume, cancel, error);
    if (cancel->cancelled || !has_news_of_a_drop(volume))
        return err;
    return error_set(error, EIO,
                     "%s failed a flush, and may have dropped unflushed writes that went to it "
                     "directly; mend it, drain again, and check the file system on it",
                     volume->backend_name);
}
