/* The commands that change settings while serving: `set` and `volume`. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "cli/admin/jobs.h"
#include "cli/commands.h"
#include "cli/fields.h"
#include "cli/output.h"
#include "common/setting-types.h"

static int print_settings(const struct invocation *call)
{
    json_t *reply;
    int status = server_run(call, json_pack("{ss}", "command", "settings"), NULL, &reply);
    if (status != EXIT_OK)
        return status;

    size_t index;
    json_t *assignment;
    json_array_foreach (json_object_get(reply, "settings"), index, assignment)
        say("%s", json_string_value(assignment));
    json_decref(reply);
    return EXIT_OK;
}

static int gather_assignments(const struct invocation *call, struct string_list *assignments)
{
    const char *volume = option_text(call, "volume");
    char prefix[2 * VOLUME_NAME_BYTES] = "";
    if (volume && *volume)
        (void)snprintf(prefix, sizeof(prefix), "volume.%.200s.", volume);

    char *const *operands = call->operands;
    if (call->operand_count == 2 && !strchr(operands[0], '=') && !strchr(operands[1], '='))
        return string_list_addf(assignments, "%s%s=%s", prefix, operands[0], operands[1]);
    int err = 0;
    for (uint32_t i = 0; i < call->operand_count && !err; i++)
        err = string_list_addf(assignments, "%s%s", prefix, operands[i]);
    return err;
}

/* Only the server knows the volumes, but a mistyped key or value is wrong usage anywhere. */
static int check_assignments(const struct invocation *call, const struct string_list *assignments,
                             json_t *checked)
{
    struct settings trial;
    struct error error;
    int status = EXIT_OK;
    settings_init(&trial);
    for (uint32_t i = 0; i < assignments->count && status == EXIT_OK; i++) {
        if (settings_assign(&trial, assignments->items[i], &error))
            status = fail_usage(call, "%s", error.text);
        else if (json_array_append_new(checked, json_string(assignments->items[i])))
            status = fail_usage(call, "\"%s\" is not UTF-8", assignments->items[i]);
    }
    settings_free(&trial);
    return status;
}

static int run_set(const struct invocation *call)
{
    if (call->operand_count == 0 && option_given(call, "list"))
        return print_settings(call);
    if (call->operand_count == 0)
        return fail_usage(call, "give KEY=VALUE, or --list to see the settings");

    struct string_list assignments = {0};
    json_t *list = json_array();
    int status = gather_assignments(call, &assignments)
                     ? fail("out of memory")
                     : check_assignments(call, &assignments, list);
    struct watch watch = {.label = "draining", .measure = measure_dirty};
    if (status == EXIT_OK)
        status = server_run(call, json_pack("{ss sO}", "command", "set", "settings", list), &watch,
                            NULL);
    if (status == EXIT_OK && option_given(call, "list"))
        status = print_settings(call);
    json_decref(list);
    string_list_free(&assignments);
    return status;
}

static void list_live_keys(term_visitor *visit, void *context)
{
    for (const struct setting *row = setting_table; row < setting_table + setting_count; row++)
        if (row->flags & SETTING_LIVE)
            visit(context, row->key, row->type->expected);
}

const struct command set_command = {
    .name = "set",
    .usage = "KEY=VALUE...\n--list",
    .summary = "change settings while serving",
    .description = "Applies the keys together. A global key also reaches each volume that has no "
                   "value of its own; volume.NAME.KEY reaches one. The change outlives a crash of "
                   "the server but not a stop, so put it in the configuration too. These keys can "
                   "change, and larder help keys explains them:",
    .example = "larder set mode=writethrough\nlarder set volume.db.max-cache=20G wear-limit=1",
    .options = (const struct command_option[]){{"volume", "NAME", "set the keys of this volume", 0},
                                               {"list", NULL, "print the settings in force", 'l'},
                                               {0}},
    .max_operands = ANY_NUMBER,
    .uses_server = true,
    .keys_are_options = true,
    .run = run_set,
    .list_terms = list_live_keys,
};

static int append_assignment(void *list, const struct setting *setting, const char *key,
                             const char *value)
{
    (void)key;
    return json_array_append_new(list, json_sprintf("%s=%s", setting->key, value));
}

/* Goes through `settings` to check the keys, and to make the paths absolute. */
static int read_volume(const struct invocation *call, struct settings *settings,
                       struct error *error)
{
    const char *name = call->operands[1];
    int err = volume_name_check(name, error);
    for (uint32_t i = 2; i < call->operand_count && !err; i++) {
        const char *operand = call->operands[i];
        const char *key = operand[strcspn(operand, "=/:")] == '=' ? "" : "backend=";
        char *assignment;
        if (asprintf(&assignment, "volume.%s.%s%s", name, key, operand) < 0)
            return error_set(error, ENOMEM, "out of memory");
        bool is_full_key = strncmp(operand, assignment, strlen("volume..") + strlen(name)) == 0;
        err = settings_assign(settings, is_full_key ? operand : assignment, error);
        free(assignment);
    }
    const struct volume_settings *volume = settings_volume(settings, name);
    if (!err && (!volume || !volume_has_backend(volume) || settings->volume_count != 1))
        return error_set(error, EINVAL, "volume \"%s\" needs backend=DEVICE, or member=DEVICE",
                         name);
    return err;
}

static int add_volume(const struct invocation *call)
{
    struct settings settings;
    struct error error;
    json_t *list = json_array();
    const char *name = call->operands[1];
    int status;

    settings_init(&settings);
    if (read_volume(call, &settings, &error))
        status = fail_usage(call, "%s", error.text);
    else if (settings_visit(&settings, SETTINGS_GIVEN, append_assignment, list))
        status = fail("a path is not UTF-8; rename it");
    else
        status = server_run(
            call,
            json_pack("{ss ss sO}", "command", "add-volume", "volume", name, "settings", list),
            NULL, NULL);
    if (status == EXIT_OK)
        say("added volume %s; add it to the configuration too", name);
    json_decref(list);
    settings_free(&settings);
    return status;
}

static int remove_volume(const struct invocation *call)
{
    const char *name = call->operands[1];
    struct watch watch = {.label = "draining", .volume = name, .measure = measure_dirty};
    json_t *request = json_pack("{ss ss sb}", "command", "remove-volume", "volume", name, "discard",
                                option_given(call, "discard"));
    int status = server_run(call, request, &watch, NULL);
    if (status == EXIT_OK)
        say("removed volume %s; take it out of the configuration", volume_label(name));
    return status;
}

static int list_volumes(const struct invocation *call)
{
    json_t *status;
    if (server_run_status(call, false, &status) != EXIT_OK)
        return EXIT_FAILED;

    json_t *volumes = json_object_get(status, "volumes");
    if (option_given(call, "json")) {
        say_json(volumes);
    } else {
        size_t index;
        json_t *volume;
        struct table table = {.alignment = "lrlrrl"};
        table_add(&table, "VOLUME\tSIZE\tMODE\tCACHED\tDIRTY\tURI");
        json_array_foreach (volumes, index, volume)
            table_add(
                &table, "%s\t%s\t%s\t%s\t%s\t%s", volume_label(json_text_at(volume, "name")),
                json_size_at(volume, "size_bytes").text, json_text_at(volume, "mode"),
                json_size_at(volume, "cached_bytes").text, json_size_at(volume, "dirty_bytes").text,
                json_flag_at(volume, "attached") ? json_text_at(volume, "uri") : "(no backend)");
        table_print(&table);
    }
    json_decref(status);
    return EXIT_OK;
}

static int run_volume(const struct invocation *call)
{
    const char *action = call->operand_count ? call->operands[0] : "list";
    if (strcmp(action, "list") == 0 && call->operand_count <= 1)
        return list_volumes(call);
    if (strcmp(action, "add") == 0 && call->operand_count >= 2)
        return add_volume(call);
    if (strcmp(action, "remove") == 0 && call->operand_count == 2)
        return remove_volume(call);
    return fail_usage(call, "expected list, add NAME KEY=VALUE..., or remove NAME");
}

const struct command volume_command = {
    .name = "volume",
    .usage = "list [--json]\nadd NAME backend=DEVICE [KEY=VALUE...]\nremove NAME [--discard]",
    .summary = "list, add or remove volumes while serving",
    .description = "A volume is an NBD export with its own backend and settings. All volumes share "
                   "the array. add takes backend= or member=, and any key that larder help keys "
                   "marks as per volume. remove drains the volume first.\n"
                   "The change outlives a crash of the server but not a stop, so make it in the "
                   "configuration too.",
    .example = "larder volume add db backend=/dev/sdc mode=ordered\nlarder volume remove db",
    .options =
        (const struct command_option[]){
            {"json", NULL, "list as JSON", 0},
            {"discard", NULL, "remove a volume whose backend is gone, and lose its dirty data", 0},
            {0},
        },
    .max_operands = ANY_NUMBER,
    .uses_server = true,
    .run = run_volume,
};
