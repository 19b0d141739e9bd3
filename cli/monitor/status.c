/* `larder status`. */
#include <inttypes.h>

#include "cli/commands.h"
#include "cli/fields.h"
#include "cli/monitor/prometheus.h"
#include "cli/monitor/screen.h"
#include "cli/output.h"
#include "cli/range.h"
#include "cli/server.h"
#include "common/units.h"

static void print_range(const json_t *range)
{
    static const char *const places[] = {"cached", "reconstructible", "uncached", "lost", "dirty"};

    say("%s at offset %" PRIu64 ":", json_size_at(range, "size_bytes").text,
        json_u64_at(range, "offset"));
    struct table table = {.alignment = "lr"};
    for (size_t i = 0; i < COUNT_OF(places); i++) {
        char key[32];
        (void)snprintf(key, sizeof(key), "%s_bytes", places[i]);
        if (json_u64_at(range, key))
            table_add(&table, "  %s\t%s", places[i], json_size_at(range, key).text);
    }

    size_t index;
    json_t *bytes;
    json_array_foreach (json_object_get(range, "class_bytes"), index, bytes)
        if (json_integer_value(bytes))
            table_add(&table, "  in class %zu\t%s", index,
                      size_format((uint64_t)json_integer_value(bytes)).text);
    table_print(&table);
}

static int query_range(const struct invocation *call, const struct range_argument *range)
{
    json_t *request = json_pack("{ss ss* sI}", "command", "query", "volume", range->volume,
                                "offset", (json_int_t)range->offset);
    if (range->size_bytes)
        json_put_u64(request, "size_bytes", range->size_bytes);
    JSON_SCOPE(reply) = NULL;
    int status = server_run(call, request, NULL, &reply);
    if (status == EXIT_OK && option_given(call, "json"))
        say_json(json_child(reply, "range"));
    else if (status == EXIT_OK)
        print_range(json_child(reply, "range"));
    return status;
}

static int export_metrics(const struct invocation *call)
{
    JSON_SCOPE(labels) = json_object();
    struct error error;
    for (uint32_t i = 0; i < call->option_count; i++)
        if (strcmp(call->options[i].option->name, "label") == 0 &&
            prometheus_add_label(labels, call->options[i].value, &error))
            return fail_usage(call, "%s", error.text);

    JSON_SCOPE(status) = NULL;
    if (server_run_status(call, true, &status))
        return EXIT_FAILED;
    prometheus_print(stdout, status, labels);
    return EXIT_OK;
}

/* Leaves the named volume as the only one in the list. */
static int narrow_to_volume(json_t *status, const char *name)
{
    json_t *volume = json_named(status, "volumes", name);
    if (!volume)
        return fail("there is no volume \"%s\"; see larder volume list", name);
    json_put(status, "volumes", json_pack("[O]", volume));
    return EXIT_OK;
}

static int run_status(const struct invocation *call)
{
    struct range_argument range;
    if (range_argument_read(call, call->operands, call->operand_count, &range))
        return EXIT_USAGE;
    if (option_given(call, "prometheus")) {
        if (option_given(call, "json") || range.given || range.volume)
            return fail_usage(call, "--prometheus goes with neither --json, a volume nor a range");
        return export_metrics(call);
    }
    if (range.given)
        return query_range(call, &range);

    JSON_SCOPE(status) = NULL;
    if (server_run_status(call, false, &status) ||
        (range.volume && narrow_to_volume(status, range.volume)))
        return EXIT_FAILED;
    if (option_given(call, "json"))
        say_json(status);
    else
        screen_print(status, option_given(call, "all"));
    return EXIT_OK;
}

const struct command status_command = {
    .name = "status",
    .usage = "[VOLUME] [--all | --json]\n--prometheus [--label NAME=VALUE]\n"
             "[VOLUME] --range OFFSET+SIZE [--json]",
    .summary = "show health and counters",
    .description =
        "Says whether the data is safe, how many more SSDs may fail, whether the cache helps, and "
        "what to do now. The state is healthy, degraded, rebuilding or failed. The exit status is "
        "0 in each of them, and 1 if no server answers.\n"
        "With a range, it says how much of that is cached, reconstructible from parity, uncached "
        "or lost.",
    .example = "larder status\nlarder status --json | jq .dirty_bytes\n"
               "larder status db --range 1G+64M",
    .options =
        (const struct command_option[]){
            {"all", NULL, "list every device and volume, however many", 'a'},
            {"json", NULL, "print JSON", 0},
            {"prometheus", NULL, "print metrics in Prometheus's text format", 0},
            {"label", "NAME=VALUE", "add this label to every metric", 0},
            RANGE_OPTIONS,
            {0},
        },
    .max_operands = 3,
    .uses_server = true,
    .keys_are_options = true,
    .run = run_status,
};
