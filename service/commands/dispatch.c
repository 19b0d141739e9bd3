/* The table of commands, and what all of them have in common. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "common/units.h"
#include "service/commands/call.h"
#include "service/volumes.h"

enum needs {
    ONE_VOLUME = 1,
    ALL_VOLUMES = 2, /* unless one is named */
    CACHE = 4,
    ADMIN = 8,
    NO_REMOVAL = 16, /* a volume that is being removed may be dirty, and may yet stay */
};

enum argument_type {
    TEXT,
    FLAG,
    NUMBER,
    TEXTS,
    LIST,
};

struct command {
    const char *name;
    int (*run)(struct call *call);
    uint32_t needs;
    const char *required[2];
};

static const struct command commands[] = {
    {"status", command_status, 0, {NULL}},
    {"query", command_query, ONE_VOLUME, {NULL}},
    {"drain", command_drain, ALL_VOLUMES | NO_REMOVAL, {NULL}},
    {"wait", command_wait, ALL_VOLUMES, {NULL}},
    {"scrub", command_scrub, ALL_VOLUMES, {NULL}},
    {"lost", command_lost, ALL_VOLUMES, {NULL}},
    {"hold", command_hold, ALL_VOLUMES | NO_REMOVAL | CACHE, {NULL}},
    {"release", command_release, 0, {NULL}},
    {"tag", command_tag, ONE_VOLUME | CACHE, {"tags"}},
    {"tags", command_tags, ONE_VOLUME | CACHE, {NULL}},
    {"set", command_set, 0, {"settings"}},
    {"settings", command_settings, 0, {NULL}},
    {"fault", command_fault, 0, {NULL}},
    {"change-key", command_change_key, CACHE, {"key_file"}},
    {"add-volume", command_add_volume, ADMIN, {"volume", "settings"}},
    {"remove-volume", command_remove_volume, ADMIN, {"volume"}},
    {"add", command_add, CACHE | ADMIN, {"device"}},
    {"remove", command_remove, ADMIN, {"name"}},
    {"replace", command_replace, ADMIN, {"name", "device"}},
};

static const struct argument {
    const char *name;
    enum argument_type type;
} arguments[] = {
    {"command", TEXT},  {"volume", TEXT},       {"name", TEXT},      {"device", TEXT},
    {"domain", TEXT},   {"action", TEXT},       {"key_file", TEXT},  {"force", FLAG},
    {"spare", FLAG},    {"accept", FLAG},       {"discard", FLAG},   {"histograms", FLAG},
    {"offset", NUMBER}, {"size_bytes", NUMBER}, {"settings", TEXTS}, {"replace_sources", TEXTS},
    {"tags", LIST},
};

static const char *const type_names[] = {
    "a string", "true or false", "a number that is not negative", "a list of strings", "a list"};

static bool has_type(const json_t *value, enum argument_type type)
{
    switch (type) {
    case TEXT:
        return json_is_string(value);
    case FLAG:
        return json_is_boolean(value);
    case NUMBER:
        return json_is_integer(value) && json_integer_value(value) >= 0;
    default:
        for (size_t i = 0; type == TEXTS && i < json_array_size(value); i++)
            if (!json_is_string(json_array_get(value, i)))
                return false;
        return json_is_array(value);
    }
}

/* An unknown one is refused, since a misspelt "volume" would widen a command to all of them. */
static int check_argument(const char *name, const json_t *value, struct error *error)
{
    for (size_t i = 0; i < COUNT_OF(arguments); i++) {
        if (strcmp(arguments[i].name, name) != 0)
            continue;
        if (json_is_null(value) || has_type(value, arguments[i].type))
            return 0;
        return error_set(error, EINVAL, "\"%s\" must be %s", name, type_names[arguments[i].type]);
    }
    return error_set(error, EINVAL, "\"%.64s\" is not an argument of any command", name);
}

static const struct command *find_command(const json_t *request)
{
    for (size_t i = 0; i < COUNT_OF(commands); i++)
        if (strcmp(commands[i].name, json_text_at(request, "command")) == 0)
            return &commands[i];
    return NULL;
}

int request_check(const json_t *request, struct error *error)
{
    const struct command *command = find_command(request);
    const char *name;
    json_t *value;

    if (!command)
        return error_set(error, EINVAL, "the server knows no command \"%.64s\"",
                         json_text_at(request, "command"));
    json_object_foreach ((json_t *)request, name, value) {
        int err = check_argument(name, value, error);
        if (err)
            return err;
    }
    for (size_t i = 0; i < COUNT_OF(command->required) && command->required[i]; i++) {
        value = json_object_get(request, command->required[i]);
        if (!value || json_is_null(value))
            return error_set(error, EINVAL, "%s needs \"%s\"", command->name, command->required[i]);
    }
    return 0;
}

int call_needs_cache(const struct call *call)
{
    if (stack_has(&call->server->stack, LAYER_CACHE))
        return error_set(
            call->error, ENOTSUP,
            "the array has no SSD left; make a new one with larder format and restart");
    return error_set(call->error, ENOTSUP, "this server has no cache; serve with ssd=DEVICE");
}

static int try_choose_all(struct call *call, bool no_removal)
{
    struct server *server = call->server;
    size_t count = 0;

    LOCK_SCOPE(&server->lock);
    for (const struct served_volume *volume = server->volumes; volume; volume = volume->next) {
        if (no_removal && volume->removing)
            return -EAGAIN;
        count++;
    }
    call->chosen.volumes = calloc(count + 1, sizeof(*call->chosen.volumes));
    if (!call->chosen.volumes)
        return error_set(call->error, ENOMEM, "out of memory");
    for (struct served_volume *volume = server->volumes; volume; volume = volume->next) {
        if (!volume->available)
            continue;
        volume->users++;
        call->chosen.volumes[call->chosen.count++] = volume;
    }
    return 0;
}

static int choose_all(struct call *call, bool no_removal)
{
    int err;
    while ((err = try_choose_all(call, no_removal)) == -EAGAIN) {
        if (call->cancel->cancelled)
            return error_set(call->error, ECANCELED, "cancelled");
        runtime_sleep(runtime_system(), 10 * NS_PER_MS);
    }
    return err;
}

static int choose_one(struct call *call, const char *name)
{
    char only[VOLUME_NAME_BYTES] = "";
    struct server *server = call->server;

    pthread_mutex_lock(&server->lock);
    if (server->volumes && !server->volumes->next)
        memcpy(only, server->volumes->name, sizeof(only));
    pthread_mutex_unlock(&server->lock);

    call->chosen.volumes = calloc(1, sizeof(*call->chosen.volumes));
    if (!call->chosen.volumes)
        return error_set(call->error, ENOMEM, "out of memory");
    int err = volumes_use(server, name ? name : only, false, &call->volume, call->error);
    if (!err)
        call->chosen.volumes[call->chosen.count++] = call->volume;
    return err;
}

void volume_set_let_go(struct server *server, struct volume_set *set)
{
    for (size_t i = 0; i < set->count; i++)
        volumes_let_go(server, set->volumes[i], false);
    free(set->volumes);
    *set = (struct volume_set){0};
}

/* Another command may hold it for hours, and the caller may give up meanwhile. */
static int run_as_admin(const struct command *command, struct call *call)
{
    while (pthread_mutex_trylock(&call->server->admin_lock)) {
        if (call->cancel->cancelled)
            return error_set(call->error, ECANCELED, "cancelled");
        runtime_sleep(runtime_system(), 10 * NS_PER_MS);
    }
    int err = command->run(call);
    pthread_mutex_unlock(&call->server->admin_lock);
    return err;
}

static int run(const struct command *command, struct call *call)
{
    const char *volume = json_string_value(json_object_get(call->request, "volume"));
    int err = 0;

    if (command->needs & CACHE && !call->server->engine)
        return call_needs_cache(call);
    if (command->needs & ALL_VOLUMES && !volume)
        err = choose_all(call, command->needs & NO_REMOVAL);
    else if (command->needs & (ONE_VOLUME | ALL_VOLUMES))
        err = choose_one(call, volume);
    if (!err)
        err = command->needs & ADMIN ? run_as_admin(command, call) : command->run(call);
    volume_set_let_go(call->server, &call->chosen);
    return err;
}

json_t *refusal_reply(int err, const struct error *error)
{
    json_t *reply = json_object();
    json_put_bool(reply, "ok", false);
    json_put_u64(reply, "errno", (uint64_t)-err);
    json_put_text(reply, "error", *error->text ? error->text : strerror(-err));
    return reply;
}

json_t *session_answer(struct session *session, const json_t *request)
{
    JSON_SCOPE(reply) = json_pack("{s:b}", "ok", true);
    struct error error = {""};
    struct call call = {.server = session->server,
                        .session = session,
                        .cancel = &session->cancel,
                        .request = request,
                        .reply = reply,
                        .error = &error};

    int err = request_check(request, &error);
    if (!err)
        err = run(find_command(request), &call);
    if (err && session->server->front_gate.closed)
        err = error_set(&error, ESHUTDOWN, "the server stopped before the command had finished");
    return err ? refusal_reply(err, &error) : json_incref(reply);
}
