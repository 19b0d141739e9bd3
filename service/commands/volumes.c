/* Commands that add and remove a volume. They hold the admin lock. */
#include <errno.h>

#include "common/log.h"
#include "common/size.h"
#include "common/units.h"
#include "service/backend.h"
#include "service/changes.h"
#include "service/commands/call.h"
#include "service/other-arrays.h"
#include "service/volumes.h"

enum {
    /* nbdkit closes a connection a little after its client has gone. */
    DISCONNECT_WAIT_MS = 1000,
    POLL_MS = 10,
};

/* Adding */

/* Turns each "KEY=VALUE" into "volume.NAME.KEY=VALUE". */
static json_t *qualify_all(const char *name, const json_t *assignments)
{
    json_t *qualified = json_array();
    for (size_t i = 0; i < json_array_size(assignments); i++)
        json_array_append_new(
            qualified,
            json_sprintf("volume.%s.%s", name, json_string_value(json_array_get(assignments, i))));
    return qualified;
}

static int assign_all(struct settings *settings, const json_t *assignments, struct error *error)
{
    int err = 0;
    for (size_t i = 0; i < json_array_size(assignments) && !err; i++)
        err = settings_assign(settings, json_string_value(json_array_get(assignments, i)), error);
    return err;
}

/* Gives the new volume's settings alone, to open its backend by. */
static int try_settings(const char *name, const json_t *assignments, struct settings *trial,
                        struct error *error)
{
    int err = assign_all(trial, assignments, error);
    if (err)
        return err;
    const struct volume_settings *settings = settings_volume(trial, name);
    if (!settings || !volume_has_backend(settings) || trial->volume_count != 1)
        return error_set(error, EINVAL, "volume \"%s\" needs backend=DEVICE, or member=DEVICE",
                         name);
    return settings_check(trial, error);
}

static int commit_addition(struct server *server, struct served_volume *volume, json_t *assignments,
                           struct error *error)
{
    LOCK_SCOPE(&server->settings_lock);
    int err = assign_all(&server->settings, assignments, error);
    if (!err) {
        changes_add_volume(server, volume->name, assignments);
        err = changes_save(server, error);
    }
    if (!err)
        err = served_volume_attach(
            server, volume, &settings_volume(&server->settings, volume->name)->options, error);
    if (!err) {
        served_volume_enlist(server, volume);
        return 0;
    }
    settings_remove_volume(&server->settings, volume->name);
    changes_remove_volume(server, volume->name);
    (void)changes_save(server, NULL);
    return err;
}

static int add_with(struct server *server, const struct volume_settings *settings,
                    json_t *assignments, struct error *error)
{
    struct served_volume *volume = served_volume_create(server, settings);
    if (!volume)
        return error_set(error, ENOMEM, "out of memory");

    int err = backend_open(server, volume, settings, error);
    if (!err)
        err = other_arrays_check(server, volume, error);
    if (!err)
        err = commit_addition(server, volume, assignments, error);
    if (err) {
        backend_close(server, volume);
        served_volume_free(volume);
        return err;
    }
    notes_record_volumes(server, NOTE_NOW);
    log_event(LOG_LEVEL_INFO, "volume-added", "volume \"%s\" is served from %s", volume->name,
              volume->backend_name);
    return 0;
}

int command_add_volume(struct call *call)
{
    struct server *server = call->server;
    struct error *error = call->error;
    const char *name = call_text(call, "volume");

    if (!stack_has(&server->stack, LAYER_PLUGIN))
        return error_set(error, ENOTSUP, "volumes need the larder plugin, and this server runs %s",
                         server->stack.line.plugin);
    int err = volume_name_check(name, error);
    if (err)
        return err;
    if (volumes_find(server, name))
        return error_set(error, EEXIST, "there is already a volume \"%s\"; choose another name",
                         name);

    JSON_SCOPE(qualified) = qualify_all(name, json_object_get(call->request, "settings"));
    struct settings trial;
    settings_init(&trial);
    err = try_settings(name, qualified, &trial, error);
    if (!err)
        err = add_with(server, settings_volume(&trial, name), qualified, error);
    settings_free(&trial);
    return err;
}

/* Removing */

static bool withdraw_if_unused(struct server *server, struct served_volume *volume)
{
    LOCK_SCOPE(&server->lock);
    volume->removing = !volume->users;
    volume->available = !volume->removing;
    return !volume->users;
}

static int withdraw(struct server *server, struct served_volume *volume, struct error *error)
{
    for (uint32_t waited_ms = 0; !withdraw_if_unused(server, volume); waited_ms += POLL_MS) {
        if (waited_ms >= DISCONNECT_WAIT_MS)
            return error_set(
                error, EBUSY,
                "volume \"%s\" is in use by a client or a command; disconnect it first",
                volume->name);
        runtime_sleep(runtime_system(), POLL_MS * NS_PER_MS);
    }
    return 0;
}

static void discard(struct call *call, struct served_volume *volume)
{
    struct volume_status status = {0};

    if (volume->front.cached) {
        engine_volume_status(volume->front.cached, &status);
        engine_discard_volume(call->server->engine, volume->front.cached);
    }
    log_line(LOG_LEVEL_WARNING, "volume \"%s\" could not be drained; %s of dirty data is given up",
             volume->name, size_format(status.dirty_bytes + status.lost_bytes).text);
}

/* Even with "discard", all that the backend still takes is saved. */
static int detach(struct call *call, struct served_volume *volume)
{
    struct server *server = call->server;
    int err = withdraw(server, volume, call->error);
    if (err)
        return err;
    err = served_volume_drain(volume, call->cancel, call->error);
    if (!err && volume->front.cached)
        err = engine_remove_volume(server->engine, volume->front.cached, call->error);
    if (!err)
        return 0;
    if (call_flag(call, "discard") && !call->cancel->cancelled && !server->front_gate.closed) {
        discard(call, volume);
        return 0;
    }

    /* `larder set` passes over a volume while it is withdrawn. */
    LOCK_SCOPE(&server->settings_lock);
    if (volume->front.cached)
        (void)engine_set_volume_options(
            volume->front.cached, &settings_volume(&server->settings, volume->name)->options, NULL);
    served_volume_set_available(server, volume, true);
    return err;
}

static void strike_off(struct server *server, struct served_volume *volume)
{
    struct error error;
    LOCK_SCOPE(&server->settings_lock);
    settings_remove_volume(&server->settings, volume->name);
    changes_remove_volume(server, volume->name);
    if (changes_save(server, &error))
        log_line(LOG_LEVEL_WARNING, "%s", error.text);

    served_volume_delist(server, volume);
}

int command_remove_volume(struct call *call)
{
    struct server *server = call->server;
    struct error *error = call->error;
    const char *name = call_text(call, "volume");
    struct served_volume *volume = volumes_find(server, name);

    if (!stack_has(&server->stack, LAYER_PLUGIN) && volume)
        return error_set(error, ENOTSUP,
                         "the %s plugin has only this volume; stop the server instead",
                         server->stack.line.plugin);
    if (!volume && !server->engine)
        return error_set(error, ENOENT, "there is no volume \"%s\"; see larder status", name);

    int err = 0;
    if (volume && volume->available)
        err = detach(call, volume);
    else if (server->engine)
        err = engine_forget_volume(server->engine, name, call_flag(call, "discard"), error);
    if (err && !(volume && !volume->available && err == -ENOENT))
        return err;

    if (volume) {
        strike_off(server, volume);
        backend_close(server, volume);
        served_volume_free(volume);
    }
    notes_record_volumes(server, NOTE_NOW);
    log_event(LOG_LEVEL_INFO, "volume-removed", "volume \"%s\" has been removed", name);
    return 0;
}
