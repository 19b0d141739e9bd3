#include "service/lifecycle.h"

#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "common/log.h"
#include "common/units.h"
#include "service/array.h"
#include "service/changes.h"
#include "service/commands/control-server.h"
#include "service/health.h"
#include "service/host.h"
#include "service/process/events.h"
#include "service/ticker.h"
#include "service/volumes.h"

enum {
    KEEPER_REST_MS = 1000,
    STOPPING_BACKEND_TIMEOUT_MS = 1000,
    STOPPING_SSD_TIMEOUT_MS = 2000,
};

struct start {
    struct server *server;
    struct array_search search;
    struct error *error;
};

static int schedule_faults(struct start *start)
{
    struct server *server = start->server;
    const struct settings *settings = &server->settings;
    if (!stack_has(&server->stack, LAYER_FAULT))
        return 0;

    server->faults = fault_registry_create(runtime_system(), settings->fault_seed);
    if (!server->faults)
        return error_set(start->error, ENOMEM, "out of memory");
    int err = settings->fault_script
                  ? fault_schedule_script(server->faults, settings->fault_script, start->error)
                  : 0;
    for (uint32_t i = 0; i < settings->fault_rules.count && !err; i++)
        err = fault_schedule(server->faults, settings->fault_rules.items[i], start->error);
    return err;
}

static int identify_array(struct start *start)
{
    bool cached = stack_has(&start->server->stack, LAYER_CACHE);
    return cached ? array_identify(start->server, &start->search, start->error) : 0;
}

static int take_run_dir(struct start *start)
{
    struct server *server = start->server;
    const char *array = *start->search.array.text ? start->search.array.text : NULL;
    char *path = server->run_dir.path;

    int err = 0;
    if (server->settings.run_dir)
        err = run_dir_choose(&server->settings, path, start->error);
    else
        run_dir_default(&server->settings, array, path);
    if (!err)
        err = run_dir_take(&server->run_dir, start->error);
    /* With no array there is no staging to find again, and such servers may well be alike. */
    if (err == -EBUSY && !array && !server->settings.run_dir) {
        (void)snprintf(path + strlen(path), PATH_MAX - strlen(path), "-%d", getpid());
        err = run_dir_take(&server->run_dir, start->error);
    }
    server->has_run_dir = !err;
    return err;
}

static int recall(struct start *start)
{
    struct server *server = start->server;
    if (*start->search.array.text)
        notes_open(&server->notes, server, start->search.array.text);
    changes_restore(server);
    server->cache_options = server->settings.cache;
    return 0;
}

static int gather_array(struct start *start)
{
    struct server *server = start->server;
    int err = server->notes.object ? array_gather(server, &start->search, start->error) : 0;
    server->has_array = start->search.labelled;
    return err;
}

static int open_backends(struct start *start)
{
    return volumes_open(start->server, start->error);
}

static int open_engine(struct start *start)
{
    return array_start(start->server, &start->search, start->error);
}

static int attach_volumes(struct start *start)
{
    return volumes_attach(start->server, start->error);
}

static int check_faults(struct start *start)
{
    struct fault_registry *faults = start->server->faults;
    return faults ? fault_check_scheduled(faults, start->error) : 0;
}

/* Without the file, only the SSDs can carry an acknowledged write over a crash. */
static void watch_staging(struct server *server)
{
    if (!staging_file_is_gone(&server->staging))
        return;
    pthread_mutex_lock(&server->lock);
    for (struct served_volume *volume = server->volumes; volume; volume = volume->next)
        volume->front.always_fua = true;
    pthread_mutex_unlock(&server->lock);
    if (server->lost_staging)
        return;

    server->lost_staging = true;
    /* The SSDs report their own failures. */
    (void)engine_commit(server->engine);
    log_event(LOG_LEVEL_ERROR, "staging-removed",
              "the staging file in %s has been removed, so every write now waits for a flush; "
              "restart the server, and keep cleaners away from its run directory",
              server->run_dir.path);
}

static bool keep_house(void *context)
{
    struct server *server = context;
    watch_staging(server);
    health_watch(server);
    notes_record_volumes(server, NOTE_ROUTINE);
    if (pthread_mutex_trylock(&server->admin_lock) == 0) {
        array_name_spares(server);
        volumes_retry(server);
        pthread_mutex_unlock(&server->admin_lock);
    }
    return false;
}

static int start_threads(struct start *start)
{
    struct server *server = start->server;
    int err = server->engine ? engine_start_threads(server->engine, start->error) : 0;
    if (err)
        return err;

    notes_record_start(server);
    server->keeper = ticker_start("larder-keeper", keep_house, server, KEEPER_REST_MS);
    if (!server->keeper || events_start(server->settings.on_event, server->run_dir.path))
        return error_set(start->error, EAGAIN, "cannot start a thread; raise the limit on tasks");
    return 0;
}

static int open_control(struct start *start)
{
    return control_server_start(start->server, &start->server->control, start->error);
}

/* Everything that can be refused without writing comes before the engine. */
static int (*const start_steps[])(struct start *start) = {
    schedule_faults, identify_array, take_run_dir, recall,        gather_array, open_backends,
    open_engine,     attach_volumes, check_faults, start_threads, open_control,
};

static int stop_engine(struct server *server)
{
    int err = engine_stop(server->engine);
    if (err)
        log_line(LOG_LEVEL_WARNING,
                 "the cache did not stop cleanly: %s; the next start recovers it", strerror(-err));
    if (server->control)
        notes_record_volumes(server, err ? NOTE_NOW : NOTE_FINAL);
    engine_free(server->engine);
    return err;
}

static int take_down(struct server *server)
{
    ticker_stop(server->keeper);
    LOCK_SCOPE(&server->admin_lock);

    int err = server->engine ? stop_engine(server) : volumes_flush(server);
    staging_file_close(&server->staging, server->engine && !err);
    volumes_close(server);
    inventory_close_all(server, NULL);
    if (server->faults)
        fault_registry_free(server->faults);
    notes_close(&server->notes);
    events_stop();

    if (server->has_run_dir)
        run_dir_leave(&server->run_dir);
    return err;
}

int lifecycle_start(struct server *server, struct error *error)
{
    struct start start = {.server = server, .error = error};
    int err = 0;

    host_raise_file_limit();
    /* A limit on file sizes is to fail the write, as a full file system does. */
    (void)signal(SIGXFSZ, SIG_IGN);
    server->owner = host_owner();
    server->started_ns = runtime_now_ns(runtime_system());
    state_dir_init(&server->state, &server->settings);

    pthread_mutex_lock(&server->admin_lock);
    for (size_t i = 0; i < COUNT_OF(start_steps) && !err; i++)
        err = start_steps[i](&start);
    pthread_mutex_unlock(&server->admin_lock);
    if (err) {
        if (server->faults)
            fault_registry_interrupt(server->faults);
        (void)take_down(server);
    }
    return err;
}

static void interrupt_backends(struct server *server)
{
    LOCK_SCOPE(&server->lock);
    for (const struct served_volume *volume = server->volumes; volume; volume = volume->next) {
        if (!volume->available)
            continue;
        if (volume->raid)
            raid_interrupt(volume->raid);
        else if (volume->disk && volume->disk->remote)
            volume->disk->timeout_ms = STOPPING_BACKEND_TIMEOUT_MS;
    }
}

static bool is_in_array(const struct held_device *held)
{
    return held->role == ROLE_SSD || held->role == ROLE_LOG;
}

/* A node that hangs is taken out while there is still time to finish on the others. With no other,
 * it gets all the time that there is. */
static void hurry_remote_ssds(struct server *server)
{
    uint32_t count = 0;

    LOCK_SCOPE(&server->lock);
    for (const struct held_device *held = server->inventory; held; held = held->next)
        count += is_in_array(held);
    for (const struct held_device *held = server->inventory; held && count > 1; held = held->next) {
        struct device *device = held->device;
        if (is_in_array(held) && device->remote && device->timeout_ms > STOPPING_SSD_TIMEOUT_MS)
            device->timeout_ms = STOPPING_SSD_TIMEOUT_MS;
    }
}

bool lifecycle_secure(struct server *server)
{
    gate_close(&server->front_gate, true);
    changes_discard(server);
    if (server->faults)
        fault_registry_interrupt(server->faults);
    interrupt_backends(server);
    if (!server->engine)
        return false;

    hurry_remote_ssds(server);
    engine_interrupt(server->engine);
    int err = engine_commit(server->engine);
    if (err)
        log_line(LOG_LEVEL_ERROR,
                 "cannot make the last writes durable: %s; they stay in %s until the next start",
                 strerror(-err), server->run_dir.path);
    return !err;
}

bool lifecycle_stop(struct server *server)
{
    control_server_stop(server->control);
    gate_wait_empty(&server->front_gate);
    /* Again, for a command that was still running. */
    changes_discard(server);
    return take_down(server) == 0;
}
