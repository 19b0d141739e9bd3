/* `larder inspect` sorts devices into arrays and RAIDs by their labels, and examines each set. */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "cli/commands.h"
#include "cli/fields.h"
#include "cli/offline/examine.h"
#include "cli/output.h"
#include "redundancy/raid/raid.h"
#include "service/json.h"

enum {
    MAX_DEVICES = 64
};

struct found {
    struct device *device; /* NULL without a label */
    bool in_raid;
    bool examined;
    struct uuid uuid;
};

static int read_label(struct found *found, struct error *error)
{
    struct member_label array_label;
    struct raid_label raid_label;
    int err = array_read_label(found->device, &array_label, error);
    if (!err)
        found->uuid = array_label.array;
    if (err != -ENODATA)
        return err;

    err = raid_read_label(found->device, &raid_label, error);
    found->in_raid = true;
    if (!err)
        found->uuid = raid_label.raid;
    if (err == -ENODATA)
        return error_set(error, ENODATA,
                         "%s belongs to no Larder array or RAID, or its labels are gone",
                         found->device->path);
    return err;
}

/* A device without a good label is a problem to report. One that will not open ends it all. */
static int open_devices(const struct invocation *call, struct found *found, json_t *problems,
                        struct error *error)
{
    for (uint32_t i = 0; i < call->operand_count; i++) {
        int err =
            device_open(call->operands[i], DEVICE_READ_ONLY | DEVICE_EXCLUSIVE | DEVICE_DIRECT,
                        &found[i].device, error);
        if (err)
            return err;
        if (read_label(&found[i], error)) {
            json_array_append_new(problems, json_text(error->text));
            device_close(found[i].device);
            found[i].device = NULL;
        }
    }
    return 0;
}

static json_t *examine_set(struct found *found, uint32_t count, struct examination examination)
{
    struct device *devices[MAX_DEVICES];
    examination.devices = devices;
    for (uint32_t i = 0; i < count; i++) {
        if (found[i].device && memcmp(&found[i].uuid, &found->uuid, sizeof(found->uuid)) == 0) {
            found[i].examined = true;
            devices[examination.count++] = found[i].device;
        }
    }

    json_t *report = json_pack("{ss ss s[]}", "kind", found->in_raid ? "raid" : "array", "uuid",
                               uuid_string(&found->uuid).text, "problems");
    if (found->in_raid)
        examine_raid(&examination, report);
    else
        examine_array(&examination, report);
    return report;
}

static void print_set(const json_t *report)
{
    bool opened = json_object_get(report, "size_bytes");
    const char *cipher = json_text_at(report, "cipher");
    if (!opened) {
        say("%s %s: cannot be opened", json_text_at(report, "kind"), json_text_at(report, "uuid"));
        return;
    }
    if (json_text_is(report, "kind", "raid"))
        say("RAID-%" PRIu64 " %s: %s in chunks of %s, %" PRIu64 " stale stripes",
            json_u64_at(report, "level"), json_text_at(report, "uuid"),
            json_size_at(report, "size_bytes").text, json_size_at(report, "chunk_bytes").text,
            json_u64_at(report, "stale_stripes"));
    else
        say("array %s: %s of flash in chunks of %s%s%s", json_text_at(report, "uuid"),
            json_size_at(report, "size_bytes").text, json_size_at(report, "chunk_bytes").text,
            *cipher ? ", encrypted with " : "", cipher);

    size_t index;
    json_t *row;
    struct table table = {.alignment = "llrl"};
    json_array_foreach (json_object_get(report, "devices"), index, row)
        table_add(&table, "  %s\t%s\t%s\t%s", json_text_at(row, "name"), json_text_at(row, "state"),
                  *json_text_at(row, "path") ? json_size_at(row, "size_bytes").text : "",
                  json_text_at(row, "path"));
    table_print(&table);
    json_array_foreach (json_object_get(report, "volumes"), index, row)
        say("  volume %s of %s: %s cached, %s dirty", volume_label(json_text_at(row, "name")),
            json_size_at(row, "size_bytes").text, json_size_at(row, "cached_bytes").text,
            json_size_at(row, "dirty_bytes").text);
    if (json_object_get(report, "verified_bytes"))
        say("  verified %s", json_size_at(report, "verified_bytes").text);
}

static int conclude(const struct invocation *call, json_t *sets, json_t *problems)
{
    size_t index;
    json_t *item;
    json_array_foreach (sets, index, item)
        json_array_extend(problems, json_object_get(item, "problems"));
    bool sound = json_array_size(problems) == 0;

    if (option_given(call, "json")) {
        JSON_SCOPE(all) =
            json_pack("{sb sO sO}", "sound", sound, "problems", problems, "sets", sets);
        say_json(all);
    } else {
        json_array_foreach (sets, index, item)
            print_set(item);
        if (sound)
            say("no damage found");
    }
    json_array_foreach (problems, index, item)
        fail("%s", json_string_value(item));
    return sound ? EXIT_OK : EXIT_FAILED;
}

static int inspect(const struct invocation *call, struct found *found, const struct user_key *key)
{
    JSON_SCOPE(problems) = json_array();
    JSON_SCOPE(sets) = json_array();
    struct error error;
    if (open_devices(call, found, problems, &error))
        return fail_with(&error);

    struct examination examination = {.key = key, .quick = option_given(call, "quick")};
    for (uint32_t i = 0; i < call->operand_count; i++)
        if (found[i].device && !found[i].examined)
            json_array_append_new(sets,
                                  examine_set(&found[i], call->operand_count - i, examination));
    return conclude(call, sets, problems);
}

static int run_inspect(const struct invocation *call)
{
    struct user_key *key = NULL;
    struct error error;
    if (option_given(call, "key-file") &&
        user_key_load(option_text(call, "key-file"), &key, &error))
        return fail_with(&error);

    struct found found[MAX_DEVICES] = {0};
    int status = inspect(call, found, key);
    for (uint32_t i = 0; i < call->operand_count; i++)
        if (found[i].device)
            device_close(found[i].device);
    if (key)
        user_key_free(key);
    return status;
}

const struct command inspect_command = {
    .name = "inspect",
    .usage = "[OPTION...] DEVICE...",
    .summary = "check an array or a RAID that is not being served",
    .description =
        "Takes SSDs, a log and RAID members in any order. It reads their labels and the "
        "journal, verifies every copy of every block, and writes nothing. Writes that a "
        "crashed server left only in its run directory are not counted.\n"
        "The exit status is 1 if anything is damaged or lost, and each problem is a line "
        "on standard error. A device that is merely not given counts as missing.",
    .example = "larder inspect /dev/nvme0n1 /dev/nvme1n1 /dev/nvme2n1",
    .options =
        (const struct command_option[]){
            {"key-file", "FILE", "the key of an encrypted array", 0},
            {"quick", NULL, "read only the metadata", 0},
            {"json", NULL, "print JSON", 0},
            {0},
        },
    .min_operands = 1,
    .max_operands = MAX_DEVICES,
    .keys_are_options = true,
    .run = run_inspect,
};
