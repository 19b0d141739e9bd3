/* The commands that change the array or a RAID: `add`, `remove`, `replace` and `change-key`. */
#include <stdlib.h>

#include "cli/admin/jobs.h"
#include "cli/commands.h"
#include "cli/fields.h"
#include "cli/output.h"
#include "common/devices/names.h"
#include "common/setting-types.h"

static int run_add(const struct invocation *call)
{
    const char *operand = call->operands[0];
    bool spare = option_given(call, "spare") || strncmp(operand, "spare=", 6) == 0;
    if (strncmp(operand, "spare=", 6) == 0 || strncmp(operand, "ssd=", 4) == 0)
        operand = strchr(operand, '=') + 1;

    char *device;
    struct error error;
    if (device_name_resolve(operand, &device, &error))
        return fail_with(&error);
    json_t *reply;
    json_t *request = json_pack("{ss ss ss* sb sb}", "command", "add", "device", device, "domain",
                                option_text(call, "domain"), "spare", spare, "force",
                                option_given(call, "force"));
    int status = server_run(call, request, NULL, &reply);
    if (status == EXIT_OK) {
        struct device_name shown = device_name_for_display(device);
        say("added %s as %s; add %s=%s to the configuration", shown.text,
            json_text_at(reply, "name"), spare ? "spare" : "ssd", shown.text);
        json_decref(reply);
    }
    free(device);
    return status;
}

static int run_remove(const struct invocation *call)
{
    const char *name = call->operands[0];
    struct watch watch = {.label = "moving", .measure = measure_rebuild};
    int status =
        server_run(call, json_pack("{ss ss}", "command", "remove", "name", name), &watch, NULL);
    if (status == EXIT_OK)
        say("removed %s; take its device out of the configuration", name);
    return status;
}

static int run_replace(const struct invocation *call)
{
    const char *name = call->operands[0];
    char *device;
    struct error error;
    if (device_name_resolve(call->operands[1], &device, &error))
        return fail_with(&error);

    struct watch watch = {.label = "replacing", .measure = measure_rebuild};
    json_t *request =
        json_pack("{ss ss ss ss* sb}", "command", "replace", "name", name, "device", device,
                  "volume", option_text(call, "volume"), "force", option_given(call, "force"));
    int status = server_run(call, request, &watch, NULL);
    if (status == EXIT_OK)
        say("%s is now %s; change the configuration to match, and see larder wait", name,
            device_name_for_display(device).text);
    free(device);
    return status;
}

static int run_change_key(const struct invocation *call)
{
    const char *file = call->operand_count ? call->operands[0] : option_text(call, "key-file");
    if (!file || !*file || (call->operand_count && option_given(call, "key-file")))
        return fail_usage(call, "give one file, which holds the new key");

    char *path;
    int err = type_file.resolve(file, NULL, &path);
    if (err)
        return fail("%s: %s", file, strerror(-err));
    int status = server_run(call, json_pack("{ss ss}", "command", "change-key", "key_file", path),
                            NULL, NULL);
    if (status == EXIT_OK)
        say("changed the key; put key-file=%s in the configuration", path);
    free(path);
    return status;
}

#define FORCE_OPTION                                                                               \
    {                                                                                              \
        "force", NULL, "erase a file system, a partition table or another array", 'f'              \
    }

const struct command add_command = {
    .name = "add",
    .usage = "DEVICE",
    .summary = "add an SSD or a spare to the array",
    .description =
        "Overwrites the device, and moves its share of the data to it in the background. "
        "It needs no larder format. An SSD that dropped out of this array is taken back.\n"
        "Name the device in the configuration too; until then, a start finds it only through "
        "state-dir.",
    .example = "larder add /dev/nvme3n1\nlarder add --domain rack2 nbd://node4/",
    .options =
        (const struct command_option[]){
            {"domain", "LABEL", "the device's failure domain", 0},
            {"spare", NULL, "leave it unused until an SSD fails", 0},
            FORCE_OPTION,
            {0},
        },
    .min_operands = 1,
    .max_operands = 1,
    .uses_server = true,
    .keys_are_options = true,
    .run = run_add,
};

const struct command remove_command = {
    .name = "remove",
    .usage = "NAME",
    .summary = "take an SSD, the log or a spare out of the array",
    .description = "Moves the device's data to the others, and returns once it is free. It refuses "
                   "what would lose dirty data. larder status gives the names.",
    .example = "larder remove ssd2",
    .min_operands = 1,
    .max_operands = 1,
    .uses_server = true,
    .run = run_remove,
};

const struct command replace_command = {
    .name = "replace",
    .usage = "NAME DEVICE",
    .summary = "put a new device in the place of an SSD or a RAID member",
    .description = "Overwrites the device, which takes over the name of an SSD, the log or a RAID "
                   "member, whether that has failed or not. The rebuild goes on in the background, "
                   "and larder wait returns when it is done.\n"
                   "Change the configuration too; until then, a start finds the device only "
                   "through state-dir.",
    .example = "larder replace ssd1 /dev/nvme3n1\nlarder replace member2 /dev/sdf",
    .options =
        (const struct command_option[]){
            {"volume", "NAME", "the volume whose RAID is meant", 0}, FORCE_OPTION, {0}},
    .min_operands = 2,
    .max_operands = 2,
    .uses_server = true,
    .keys_are_options = true,
    .run = run_replace,
};

const struct command change_key_command = {
    .name = "change-key",
    .usage = "FILE",
    .summary = "change the key of an encrypted array",
    .description =
        "Makes the key in FILE the array's only key, while serving and without rewriting "
        "data. The next start needs key-file=FILE.",
    .example = "(umask 077; head -c 32 /dev/urandom >new.key) && larder change-key new.key",
    .options = (const struct command_option[]){{"key-file", "FILE", "the same as FILE", 0}, {0}},
    .max_operands = 1,
    .uses_server = true,
    .keys_are_options = true,
    .run = run_change_key,
};
