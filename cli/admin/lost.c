/* `larder lost`. */
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "cli/classify/owners.h"
#include "cli/commands.h"
#include "cli/fields.h"
#include "cli/output.h"
#include "cli/server.h"

static struct byte_range range_at(const json_t *ranges, size_t index)
{
    const json_t *pair = json_array_get(ranges, index);
    return (struct byte_range){json_u64_of_pair(pair, 0), json_u64_of_pair(pair, 1)};
}

static int find_owners(const json_t *volume, json_t **found, struct error *error)
{
    const json_t *list = json_object_get(volume, "ranges");
    size_t count = json_array_size(list);
    struct byte_range *ranges = calloc(count, sizeof(*ranges));
    if (!ranges)
        return error_set(error, ENOMEM, "out of memory");
    for (size_t i = 0; i < count; i++)
        ranges[i] = range_at(list, i);
    int err = classify_find_owners(json_text_at(volume, "uri"), ranges, count, found, error);
    free(ranges);
    return err;
}

/* Gives the volume `owners` and `notes`. */
static void add_owners(json_t *volume)
{
    json_t *found = NULL;
    struct error error;
    if (!json_array_size(json_object_get(volume, "ranges")) || !*json_text_at(volume, "uri"))
        return;
    if (find_owners(volume, &found, &error) == 0)
        json_object_update_new(volume, found);
    else
        json_object_set_new(volume, "notes", json_pack("[s]", error.text));
}

static void print_owners(const json_t *volume)
{
    size_t index;
    json_t *item;
    struct table table = {.alignment = "rlll"};
    json_array_foreach (json_object_get(volume, "owners"), index, item) {
        if (index == 0)
            table_add(&table, "LOST\tPARTITION\tKIND\tNAME");
        table_add(&table, "  %s", json_size_at(item, "bytes").text);
        if (json_u64_at(item, "partition"))
            table_add(&table, "%" PRIu64, json_u64_at(item, "partition"));
        else
            table_add(&table, "-");
        table_add(&table, "%s\t%s", json_text_at(item, "kind"), json_text_at(item, "name"));
    }
    table_print(&table);
    json_array_foreach (json_object_get(volume, "notes"), index, item)
        say("  note: %s", json_string_value(item));
}

static void print_volume(const json_t *volume)
{
    const json_t *ranges = json_object_get(volume, "ranges");
    size_t count = json_array_size(ranges);
    if (count == 0)
        return;
    say("volume %s: %s lost in %zu range%s", volume_label(json_text_at(volume, "name")),
        json_size_at(volume, "lost_bytes").text, count, plural(count));
    say("%16s %12s", "OFFSET", "BYTES");
    for (size_t i = 0; i < count; i++)
        say("%16" PRIu64 " %12" PRIu64, range_at(ranges, i).offset, range_at(ranges, i).size_bytes);
    print_owners(volume);
}

static void print_lost(const json_t *reply, bool accepted)
{
    size_t index;
    json_t *volume;
    json_array_foreach (json_object_get(reply, "volumes"), index, volume)
        print_volume(volume);

    if (json_sum_over(reply, "volumes", "lost_bytes") == 0)
        say("nothing is lost");
    else if (accepted)
        say("Accepted: these ranges now read as the backend has them. Check the file system.");
    else
        say("They give I/O errors until they are rewritten, or until larder lost --accept.");
}

static int run_lost(const struct invocation *call)
{
    bool accept = option_given(call, "accept");
    json_t *reply;
    json_t *request = json_pack("{ss ss* sb}", "command", "lost", "volume", volume_argument(call),
                                "accept", accept);
    int status = server_run(call, request, NULL, &reply);
    if (status != EXIT_OK)
        return status;

    size_t index;
    json_t *volume;
    json_array_foreach (json_object_get(reply, "volumes"), index, volume)
        if (!option_given(call, "no-files"))
            add_owners(volume);

    json_object_del(reply, "ok");
    if (option_given(call, "json"))
        say_json(reply);
    else
        print_lost(reply, accept);
    json_decref(reply);
    return EXIT_OK;
}

const struct command lost_command = {
    .name = "lost",
    .usage = "[VOLUME] [--accept]",
    .summary = "list lost ranges and their files, or accept the loss",
    .description = "Lists the ranges whose newest data went with failed devices, as offsets and "
                   "lengths in bytes, and on ext2, ext3 and ext4 the files in them. Such a range "
                   "gives I/O errors until it is written again.\n"
                   "--accept makes them read as the backend's older data, or as zeros where a RAID "
                   "lost them. That cannot be undone, so first bring back any device that you can.",
    .example = "larder lost\nlarder lost db --accept",
    .options =
        (const struct command_option[]){
            {"accept", NULL, "serve the older data from now on", 0},
            {"no-files", NULL, "do not read the volume to name the files", 0},
            {"json", NULL, "print JSON", 0},
            {"volume", "NAME", "the same as VOLUME", 0},
            {0},
        },
    .max_operands = 1,
    .uses_server = true,
    .keys_are_options = true,
    .run = run_lost,
};
