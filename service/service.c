#include "service/service.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "common/log.h"
#include "service/backend.h"
#include "service/lifecycle.h"
#include "service/process/events.h"
#include "service/process/ready.h"
#include "service/process/shutdown.h"
#include "service/volumes.h"

static struct server server = {
    .admin_lock = PTHREAD_MUTEX_INITIALIZER,
    .settings_lock = PTHREAD_MUTEX_INITIALIZER,
    .lock = PTHREAD_MUTEX_INITIALIZER,
};

static int refuse(const struct error *error)
{
    log_line(LOG_LEVEL_ERROR, "%s", error->text);
    ready_report(false);
    return -1;
}

void service_load(enum setting_layer layer)
{
    if (!server.stack.layers)
        settings_init(&server.settings);
    server.stack.layers |= layer;
}

/* A stock plugin may have a key of the same name, such as socket= or tls=, and must then get it. */
static bool may_be_foreign(const struct setting *setting)
{
    if (stack_has(&server.stack, LAYER_PLUGIN))
        return false;
    return !(setting->layers & LAYER_PLUGIN && stack_has(&server.stack, LAYER_CACHE));
}

/* Whether it is a key of Larder's that no layer beneath will take. */
static bool is_misplaced(const struct setting *setting)
{
    return setting && !stack_has(&server.stack, setting->layers) &&
           !(setting->layers & LAYER_SERVE) && !may_be_foreign(setting);
}

enum key_verdict service_configure(enum setting_layer layer, const char *key, const char *value)
{
    const struct setting *setting = setting_find(key);
    struct error error;

    if (setting && setting->layers & layer) {
        if (!settings_set(&server.settings, key, value, &error))
            return KEY_TAKEN;
    } else if (layer != LAYER_PLUGIN && !is_misplaced(setting)) {
        if (service_is_front(layer))
            stack_observe_key(&server.stack, key, value);
        return KEY_PASSED;
    } else if (setting) {
        stack_misplaced_key(setting, &error);
    } else {
        setting_unknown(key, &error);
    }
    refuse(&error);
    return KEY_REFUSED;
}

const char *service_key_help(enum setting_layer layer)
{
    char *text = NULL;
    size_t size_bytes;
    FILE *stream = open_memstream(&text, &size_bytes);
    if (!stream)
        return NULL;

    for (size_t i = 0; i < setting_count; i++)
        if (setting_table[i].layers & layer)
            (void)fprintf(stream, "%s=\n    %s\n", setting_table[i].key, setting_table[i].help);
    (void)fclose(stream);
    return text;
}

static int check_configuration(struct error *error)
{
    if (command_line_read(&server.stack.line))
        return error_set(error, ENOMEM, "out of memory");
    int err = stack_check(&server.stack, &server.settings, error);
    return err ? err : settings_check(&server.settings, error);
}

int service_get_ready(bool parallel)
{
    static bool checked;
    struct error error;

    server.serialise |= !parallel;
    if (checked)
        return 0;
    checked = true;
    if (check_configuration(&error))
        return refuse(&error);
    events_capture_log();
    if (server.stack.line.forks)
        ready_expect_fork();
    return 0;
}

static bool secure(void)
{
    return lifecycle_secure(&server);
}

static bool stop(void)
{
    return lifecycle_stop(&server);
}

static bool hang_up(void)
{
    /* Before 1.34, nbdkit aborts when it answers a request on a connection that is closed. */
    if (server.front_gate.has_parked)
        return false;
    listeners_hang_up(&server.listeners);
    return gate_stop_parking(&server.front_gate);
}

/* Leaves nothing behind that would look like a server, or be in the way of the next try. */
static void remove_nbdkit_files(void)
{
    const struct command_line *line = &server.stack.line;
    if (line->socket)
        listeners_unlink(&server.listeners);
    if (line->pid_file && *line->pid_file == '/')
        unlink(line->pid_file);
}

int service_after_fork(enum setting_layer layer, beneath_opener *open_beneath)
{
    static const struct shutdown_steps steps = {secure, stop, hang_up};
    struct error error;

    if (service_is_front(layer))
        server.open_beneath = open_beneath;
    if (layer != stack_outermost(&server.stack))
        return 0;

    ready_starting();
    listeners_find(&server.listeners, server.stack.line.requires_tls);
    int err = shutdown_watch(&steps);
    if (err)
        error_set(&error, -err, "cannot start a thread: %s", strerror(-err));
    else
        err = lifecycle_start(&server, &error);
    if (err) {
        remove_nbdkit_files();
        return refuse(&error);
    }
    events_detach_log();
    ready_report(true);
    shutdown_started();
    return 0;
}

void service_cleanup(void)
{
    shutdown_finish();
}

bool service_is_front(enum setting_layer layer)
{
    return layer == stack_front(&server.stack);
}

int service_list_exports(int (*visit)(void *context, const char *name), void *context)
{
    LOCK_SCOPE(&server.lock);
    for (const struct served_volume *volume = server.volumes; volume; volume = volume->next)
        if (volume->available && visit(context, volume->name) == -1)
            return -1;
    return 0;
}

/* A filter in between may open the plugin again by itself, as retry does. */
static struct export *open_back(struct error *error)
{
    struct served_volume *volume = backend_being_opened();
    LOCK_SCOPE(&server.lock);

    if (!volume && server.volumes && !server.volumes->next && server.volumes->available)
        volume = server.volumes;
    if (volume && volume->back.device)
        return &volume->back;
    error_set(error, EINVAL,
              "a filter beneath larder-cache opened the plugin by itself; move it above the cache");
    return NULL;
}

struct export *service_open_export(enum setting_layer layer, const char *name, struct error *error)
{
    if (!service_is_front(layer))
        return open_back(error);

    /* The client of a server that is stopping is to see a dropped connection, not a refusal. */
    if (server.front_gate.closed)
        gate_turn_away(&server.front_gate);
    /* A stock plugin serves its one disk under any name. */
    struct served_volume *volume;
    if (volumes_use(&server, stack_has(&server.stack, LAYER_PLUGIN) ? name : "", true, &volume,
                    error))
        return NULL;
    return &volume->front;
}

void service_close_export(struct export *export)
{
    if (export->gate == &server.front_gate)
        volumes_let_go(
            &server,
            (struct served_volume *)((char *)export - offsetof(struct served_volume, front)), true);
}
