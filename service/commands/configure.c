/* Commands that change the configuration of a running server. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "common/devices/names.h"
#include "common/log.h"
#include "service/array.h"
#include "service/changes.h"
#include "service/commands/call.h"
#include "service/volumes.h"

/* Changes one key in `settings`, and notes that in the server's changes. */
static int change_one(struct call *call, struct settings *settings, const char *assignment)
{
    const char *equals = strchr(assignment, '=');
    if (!equals)
        return error_set(call->error, EINVAL, "\"%.200s\" is not KEY=VALUE", assignment);
    char *key = strndup(assignment, (size_t)(equals - assignment));
    if (!key)
        return error_set(call->error, ENOMEM, "out of memory");

    int err = settings_change(settings, key, equals + 1, call->error);
    if (!err)
        changes_set(call->server, key, equals + 1);
    free(key);
    return err;
}

/* Gives the engine what differs between the two. */
static int apply(struct server *server, const struct settings *from, const struct settings *to,
                 struct error *error)
{
    int err = engine_set_options(server->engine, &to->cache, error);

    for (struct served_volume *volume = server->volumes; volume && !err; volume = volume->next) {
        const struct volume_options *before = &settings_volume(from, volume->name)->options;
        const struct volume_options *after = &settings_volume(to, volume->name)->options;
        struct served_volume *used;
        /* Unequal padding would only make for a needless call. */
        if (memcmp((const char *)before, (const char *)after, sizeof(*after)) == 0 ||
            volumes_use(server, volume->name, false, &used, NULL))
            continue;
        err = engine_set_volume_options(used->front.cached, after, error);
        volumes_let_go(server, used, false);
    }
    return err;
}

static int change_all(struct call *call, struct settings *settings)
{
    const json_t *assignments = json_object_get(call->request, "settings");
    int err = 0;
    for (size_t i = 0; i < json_array_size(assignments) && !err; i++)
        err = change_one(call, settings, json_string_value(json_array_get(assignments, i)));
    return err;
}

static int try_and_apply(struct call *call, struct settings *trial)
{
    struct server *server = call->server;
    int err = change_all(call, trial);
    if (!err)
        err = settings_check(trial, call->error);
    if (!err && !server->engine)
        err = call_needs_cache(call);
    if (!err)
        err = changes_save(server, call->error);
    if (err)
        return err;

    err = apply(server, &server->settings, trial, call->error);
    if (err)
        (void)apply(server, trial, &server->settings, NULL);
    return err;
}

int command_set(struct call *call)
{
    struct server *server = call->server;
    struct settings trial;

    LOCK_SCOPE(&server->settings_lock);
    JSON_SCOPE(earlier) = json_deep_copy(server->changes);
    if (!earlier || settings_copy(&trial, &server->settings))
        return error_set(call->error, ENOMEM, "out of memory");
    int err = try_and_apply(call, &trial);
    settings_free(&trial);
    if (err) {
        json_decref(server->changes);
        server->changes = json_incref(earlier);
        (void)changes_save(server, NULL);
        return err;
    }

    /* In place, since others keep pointers to the strings that cannot change. */
    err = change_all(call, &server->settings);
    pthread_mutex_lock(&server->lock);
    server->cache_options = server->settings.cache;
    pthread_mutex_unlock(&server->lock);

    const json_t *assignments = json_object_get(call->request, "settings");
    for (size_t i = 0; i < json_array_size(assignments); i++)
        log_event(LOG_LEVEL_INFO, "setting-changed", "now %s",
                  json_string_value(json_array_get(assignments, i)));
    return err;
}

static int add_assignment(void *list, const struct setting *setting, const char *key,
                          const char *value)
{
    struct string_list text = {0};
    if (!(setting->layers & LAYER_SERVE) &&
        string_list_addf(&text, "%s=%s", key, device_name_for_display(value).text) == 0)
        json_array_append_new(list, json_text(text.items[0]));
    string_list_free(&text);
    return 0;
}

int command_settings(struct call *call)
{
    LOCK_SCOPE(&call->server->settings_lock);
    return settings_visit(&call->server->settings, SETTINGS_IN_FORCE, add_assignment,
                          json_array_at(call->reply, "settings"));
}

/* The path is recorded first, so that a restart finds whichever key a crash leaves in force. */
static int change_key(struct call *call, const char *path, const struct user_key *key)
{
    struct server *server = call->server;
    LOCK_SCOPE(&server->settings_lock);

    json_set_add(changes_key_files(server), path);
    int err = changes_save(server, call->error);
    if (!err)
        err = engine_change_key(server->engine, key, call->error);
    return err;
}

int command_change_key(struct call *call)
{
    const char *path = call_text(call, "key_file");
    struct user_key *key;
    int err = user_key_load(path, &key, call->error);
    if (err)
        return err;
    err = change_key(call, path, key);
    user_key_free(key);
    return err;
}

static void add_fault(void *list, const struct fault_report *report)
{
    json_t *fault = json_object();
    json_put_text(fault, "name", report->name);
    json_put_text(fault, "action", report->action);
    json_put_u64(fault, "fired", report->fired);
    json_array_append_new(list, fault);
}

int command_fault(struct call *call)
{
    struct server *server = call->server;
    const char *name = call_text(call, "name");

    if (!server->faults)
        return error_set(call->error, ENOTSUP,
                         "this server cannot inject faults; serve with fault=true, or stack "
                         "--filter=larder-fault");
    if (pthread_mutex_trylock(&server->admin_lock) == 0) {
        array_name_spares(server);
        pthread_mutex_unlock(&server->admin_lock);
    }
    if (*name)
        return fault_apply(server->faults, name, call_text(call, "action"), call->error);
    fault_list(server->faults, add_fault, json_array_at(call->reply, "faults"));
    return 0;
}
