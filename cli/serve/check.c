/* `larder check`. */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "cli/commands.h"
#include "cli/fields.h"
#include "cli/output.h"
#include "cli/serve/forecast.h"
#include "cli/serve/stack.h"
#include "common/devices/names.h"
#include "common/fault/fault.h"
#include "common/setting-types.h"
#include "service/json.h"
#include "service/run-dir.h"

struct report {
    json_t *settings;
    json_t *notes;
};

static int note_setting(void *context, const struct setting *setting, const char *key,
                        const char *value)
{
    struct report *report = context;
    const struct setting_type *type = setting->type;
    if (type->storage == STORED_LIST)
        json_array_append_new(json_array_at(report->settings, key), json_text(value));
    else
        json_put_text(report->settings, key, value);

    /* The file may be meant for another host, so this is no error. */
    bool is_device = type == &type_device || type == &type_devices;
    bool must_exist = is_device ? device_name_is_path(value)
                                : type == &type_file && strcmp(setting->key, "socket") != 0;
    if (must_exist && access(value, F_OK) != 0)
        json_array_append_new(report->notes, json_sprintf("%s=%s does not exist here", key, value));
    return 0;
}

static int check_faults(const struct settings *settings, struct error *error)
{
    struct fault_registry *registry = fault_registry_create(runtime_system(), settings->fault_seed);
    int err = registry ? 0 : error_set(error, ENOMEM, "out of memory");
    for (uint32_t i = 0; i < settings->fault_rules.count && !err; i++)
        err = fault_schedule(registry, settings->fault_rules.items[i], error);
    if (!err && settings->fault_script && access(settings->fault_script, F_OK) == 0)
        err = fault_schedule_script(registry, settings->fault_script, error);
    if (registry)
        fault_registry_free(registry);
    return err;
}

static void print_volumes(const struct settings *settings)
{
    struct table table = {.alignment = "lll"};
    table_add(&table, "VOLUME\tMODE\tBACKEND");
    for (uint32_t i = 0; i <= settings->volume_count; i++) {
        const struct volume_settings *volume = i ? settings->volumes[i - 1] : &settings->base;
        if (!volume_has_backend(volume))
            continue;
        enum write_mode mode = settings->ssds.count ? volume->options.mode : MODE_PASSTHROUGH;
        table_add(&table, "%s\t%s%s", volume_label(volume->name), write_mode_name(mode),
                  volume->options.write_allocate ? "" : ", no allocate");
        if (volume->backend)
            table_add(&table, "%s", device_name_for_display(volume->backend).text);
        else
            table_add(&table, "a RAID of %u members", volume->members.count);
    }
    table_print(&table);
}

static void print_protection(const json_t *array)
{
    uint64_t ssds = json_u64_at(array, "ssds");
    bool labelled = json_u64_at(array, "domains") < ssds;
    say("Protection on %" PRIu64 " %sSSD%s%s%s:", ssds,
        json_flag_at(array, "encrypted") ? "encrypted " : "", plural(ssds),
        labelled ? " in failure domains" : "", json_flag_at(array, "log") ? " and a log" : "");

    size_t index;
    json_t *row;
    struct table table = {.alignment = "llll"};
    json_array_foreach (json_object_get(array, "classes"), index, row) {
        uint64_t failures = json_u64_at(row, "tolerated_failures");
        bool all = json_text_is(row, "setting", "mirror:all");
        bool reduced = !all && !json_text_is(row, "setting", json_text_at(row, "protection"));
        table_add(&table, "  class %zu, %s\t%s\tsurvives %" PRIu64 " %sfailure%s\t%s%s", index,
                  class_name(index), json_text_at(row, all ? "setting" : "protection"), failures,
                  labelled ? "domain " : "", plural(failures), reduced ? "reduced from " : "",
                  reduced ? json_text_at(row, "setting") : "");
    }
    table_print(&table);
}

static void print_array(const json_t *array)
{
    if (!array) {
        say("No SSD is given, so there is no protection to choose and nothing is cached.");
        return;
    }
    print_protection(array);
    putchar('\n');
    if (json_u64_at(array, "assumed_ssd_bytes"))
        say("Assuming %s for each SSD of unknown size (see --ssd-size):",
            json_size_at(array, "assumed_ssd_bytes").text);
    say("Usable space: %s for clean data, or up to %s dirty, in %s of flash",
        json_size_at(array, "usable_bytes").text, json_size_at(array, "dirty_limit_bytes").text,
        json_size_at(array, "flash_bytes").text);
    say("Memory:       %s", json_size_at(array, "memory_bytes").text);
}

static void note_lone_copies(const struct settings *settings, const json_t *array, json_t *notes)
{
    const json_t *classes = json_object_get(array, "classes");
    if (!array || settings->read_only ||
        (json_u64_at(json_array_get(classes, CLASS_METADATA), "tolerated_failures") &&
         json_u64_at(json_array_get(classes, CLASS_DIRTY), "tolerated_failures")))
        return;
    for (uint32_t i = 0; i <= settings->volume_count; i++) {
        const struct volume_settings *volume = i ? settings->volumes[i - 1] : &settings->base;
        enum write_mode mode = volume->options.mode;
        if (volume_has_backend(volume) && (mode == MODE_WRITEBACK || mode == MODE_ORDERED)) {
            json_array_append_new(notes, json_string("one failed SSD would lose dirty data; add an "
                                                     "SSD or log=, or use mode=writethrough"));
            return;
        }
    }
}

static void print_report(const struct invocation *call, const struct settings *settings,
                         json_t *array, const struct string_list *line)
{
    struct report report = {json_object(), json_array()};
    note_lone_copies(settings, array, report.notes);
    (void)settings_visit(settings, SETTINGS_IN_FORCE, note_setting, &report);
    JSON_SCOPE(all) = json_pack("{sO? so so}", "array", array, "settings", report.settings, "notes",
                                report.notes);
    for (uint32_t i = 0; i < line->count; i++)
        json_array_append_new(json_array_at(all, "nbdkit"), json_text(line->items[i]));
    if (option_given(call, "json")) {
        say_json(all);
        return;
    }

    print_volumes(settings);
    putchar('\n');
    print_array(array);
    size_t index;
    json_t *note;
    json_array_foreach (json_object_get(all, "notes"), index, note)
        say("Note: %s", json_string_value(note));
    putchar('\n');
    if (!settings->run_dir && !settings->socket && !settings->listen)
        say("RUN-DIR stands for the run directory, which run-dir= would fix:");
    say_command(line);
}

static int check(const struct invocation *call, struct stack *stack, uint64_t ssd_bytes)
{
    const struct settings *settings = &stack->settings;
    /* The default directory is named after the array, which only its devices know. */
    char socket[PATH_MAX + sizeof(RUN_DIR_NBD)];
    (void)snprintf(socket, sizeof(socket), "%s/" RUN_DIR_NBD,
                   settings->run_dir ? settings->run_dir : "RUN-DIR");

    JSON_SCOPE(array) = NULL;
    struct string_list line = {0};
    struct error error;
    int err = stack_plan(stack, &error);
    if (!err)
        err = check_faults(settings, &error);
    if (!err && settings->ssds.count)
        err = forecast_array(settings, ssd_bytes, &array, &error);
    if (!err)
        err = stack_command_line(stack, settings->socket ? settings->socket : socket, false, &line,
                                 &error);
    if (!err)
        print_report(call, settings, array, &line);
    string_list_free(&line);
    return err ? fail_with(&error) : EXIT_OK;
}

/* Such a file is meant to follow one that names the devices. */
static bool is_policy_alone(const struct settings *settings)
{
    return settings_given(settings, "class1") && !settings->ssds.count && !settings->volume_count &&
           !volume_has_backend(&settings->base);
}

static int print_policy(const struct invocation *call, const struct settings *settings)
{
    if (option_given(call, "json")) {
        print_report(call, settings, NULL, &(struct string_list){0});
        return EXIT_OK;
    }
    say("This is a protection policy with no devices; give it together with backend= and ssd=.");
    for (size_t i = 0; i < CLASS_COUNT; i++)
        say("  class%zu=%s", i, protection_text(settings->cache.classes[i]).text);
    return EXIT_OK;
}

static int run_check(const struct invocation *call)
{
    uint64_t ssd_bytes = 0;
    if (option_size(call, "ssd-size", &ssd_bytes))
        return EXIT_USAGE;
    struct stack stack;
    int status = stack_load(call, &stack);
    if (status == EXIT_OK && is_policy_alone(&stack.settings))
        status = print_policy(call, &stack.settings);
    else if (status == EXIT_OK)
        status = check(call, &stack, ssd_bytes);
    stack_free(&stack);
    return status;
}

const struct command check_command = {
    .name = "check",
    .usage = "[FILE...] [KEY=VALUE...] [-- NBDKIT-OPTION...]",
    .summary = "validate a configuration, and show what it gives",
    .description = "Takes the arguments of larder serve, and prints the protection, the usable "
                   "space, the memory and the nbdkit command line that they give. It opens no "
                   "device, so it is safe beside a running server. It assumes the default chunk "
                   "and journal sizes, and that the SSDs are of much the same size.",
    .example = "larder check /etc/larder/vms.conf\nlarder check vms.conf --ssd-size 2T",
    .options =
        (const struct command_option[]){
            {"ssd-size", "SIZE", "take every SSD to be of this size", 0},
            {"json", NULL, "print JSON, with every setting in force", 0},
            {"run-dir", "DIR", "the same as run-dir=DIR", 0},
            {0},
        },
    .min_operands = 1,
    .max_operands = ANY_NUMBER,
    .takes_rest = true,
    .run = run_check,
};
