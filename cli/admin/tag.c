/* `larder tag`. */
#include <inttypes.h>
#include <stdio.h>

#include "cli/commands.h"
#include "cli/fields.h"
#include "cli/output.h"
#include "cli/range.h"
#include "cli/server.h"
#include "common/setting-types.h"
#include "common/units.h"
#include "common/words.h"

enum {
    MAX_WORDS = 8
};

static const struct treatment {
    const char *option;
    const char *field;
} treatments[] = {{"pin", "pin"}, {"prefetch", "prefetch"}, {"never-cache", "never_cache"}};

/* A switch may also stand as a bare word, as in `larder tag 0 1G pin`. */
static bool switch_given(const struct invocation *call, const char *name)
{
    for (uint32_t i = 0; i < call->operand_count; i++)
        if (same_word(call->operands[i], name))
            return true;
    return option_given(call, name);
}

static bool is_switch(const char *word)
{
    for (size_t i = 0; i < COUNT_OF(treatments); i++)
        if (same_word(word, treatments[i].option))
            return true;
    return same_word(word, "clear") || same_word(word, "list");
}

static int read_class(const struct invocation *call, json_t *group)
{
    const char *text = option_text(call, "class");
    if (!text)
        return EXIT_OK;
    const char *digit = strncasecmp(text, "class", 5) == 0 ? text + 5 : text;
    for (int i = 0; i < CLASS_COUNT; i++) {
        if (same_word(text, class_name((size_t)i)) || (digit[0] == '0' + i && !digit[1])) {
            json_object_set_new(group, "class", json_integer(i));
            return EXIT_OK;
        }
    }
    return fail_usage(call, "there is no class \"%s\"; give 0, 1, 2 or 3", text);
}

static int read_group(const struct invocation *call, json_t *group)
{
    enum write_mode mode = MODE_WRITEBACK;
    bool write_allocate = true;
    if (read_class(call, group) || option_value(call, "mode", &type_mode, &mode) ||
        option_value(call, "write-allocate", &type_bool, &write_allocate))
        return EXIT_USAGE;
    if (mode == MODE_ORDERED)
        return fail_usage(call, "only a whole volume can be ordered; use larder set mode=ordered");

    if (option_given(call, "mode"))
        json_object_set_new(group, "mode", json_string(write_mode_name(mode)));
    if (option_given(call, "write-allocate"))
        json_object_set_new(group, "write_allocate", json_boolean(write_allocate));
    for (size_t i = 0; i < COUNT_OF(treatments); i++)
        if (switch_given(call, treatments[i].option))
            json_object_set_new(group, treatments[i].field, json_true());

    if (json_flag_at(group, "never_cache") &&
        (json_flag_at(group, "pin") || json_flag_at(group, "prefetch")))
        return fail_usage(call, "--never-cache rules out --pin and --prefetch");
    if ((json_object_size(group) == 0) != switch_given(call, "clear"))
        return fail_usage(call,
                          "give either what the range should get, such as --class 0, or --clear");
    return EXIT_OK;
}

static int extend_to_end(const struct invocation *call, struct range_argument *range)
{
    json_t *reply;
    json_t *request = json_pack("{ss ss* sI}", "command", "query", "volume", range->volume,
                                "offset", (json_int_t)range->offset);
    int status = server_run(call, request, NULL, &reply);
    if (status != EXIT_OK)
        return status;
    range->size_bytes = json_u64_at(json_child(reply, "range"), "size_bytes");
    json_decref(reply);
    return EXIT_OK;
}

static int set_tag(const struct invocation *call, struct range_argument *range)
{
    json_t *group = json_object();
    int status = read_group(call, group);
    if (status == EXIT_OK && !range->given)
        status = fail_usage(call, "give a range, or --offset 0 for the whole volume");
    if (status == EXIT_OK && range->size_bytes == 0)
        status = extend_to_end(call, range);
    if (status == EXIT_OK) {
        json_object_set_new(
            group, "ranges",
            json_pack("[[II]]", (json_int_t)range->offset, (json_int_t)range->size_bytes));
        status = server_run(
            call,
            json_pack("{ss ss* s[O]}", "command", "tag", "volume", range->volume, "tags", group),
            NULL, NULL);
    }
    json_decref(group);
    return status;
}

static void describe_group(const json_t *group, FILE *out)
{
    const json_t *allocate = json_object_get(group, "write_allocate");
    if (json_is_integer(json_object_get(group, "class")))
        (void)fprintf(out, " class=%" PRIu64, json_u64_at(group, "class"));
    if (*json_text_at(group, "mode"))
        (void)fprintf(out, " mode=%s", json_text_at(group, "mode"));
    if (json_is_boolean(allocate))
        (void)fprintf(out, " write-allocate=%s", json_is_true(allocate) ? "true" : "false");
    for (size_t i = 0; i < COUNT_OF(treatments); i++)
        if (json_flag_at(group, treatments[i].field))
            (void)fprintf(out, " %s", treatments[i].option);
}

static void print_tags(const json_t *groups)
{
    if (json_array_size(groups) == 0) {
        say("there are no tags");
        return;
    }
    size_t index;
    json_t *group;
    say("%16s %12s  %-9s %s", "OFFSET", "BYTES", "SOURCE", "TAG");
    json_array_foreach (groups, index, group) {
        size_t place;
        json_t *pair;
        json_array_foreach (json_object_get(group, "ranges"), place, pair) {
            printf("%16lld %12lld  %-9s", json_integer_value(json_array_get(pair, 0)),
                   json_integer_value(json_array_get(pair, 1)), json_text_at(group, "source"));
            describe_group(group, stdout);
            putchar('\n');
        }
    }
}

static int list_tags(const struct invocation *call, const char *volume)
{
    json_t *reply;
    int status =
        server_run(call, json_pack("{ss ss*}", "command", "tags", "volume", volume), NULL, &reply);
    if (status != EXIT_OK)
        return status;
    if (option_given(call, "json"))
        say_json(json_object_get(reply, "tags"));
    else
        print_tags(json_object_get(reply, "tags"));
    json_decref(reply);
    return EXIT_OK;
}

static int run_tag(const struct invocation *call)
{
    char *words[MAX_WORDS];
    uint32_t count = 0;
    for (uint32_t i = 0; i < call->operand_count; i++)
        if (!is_switch(call->operands[i]))
            words[count++] = call->operands[i];

    struct range_argument range;
    if (range_argument_read(call, words, count, &range))
        return EXIT_USAGE;
    if (switch_given(call, "list") || (option_given(call, "json") && !range.given))
        return list_tags(call, range.volume);
    return set_tag(call, &range);
}

const struct command tag_command = {
    .name = "tag",
    .usage = "[VOLUME] OFFSET SIZE OPTION...\n[VOLUME] --list [--json]",
    .summary = "give a byte range a class or a mode, or list the tags",
    .description = "The tag replaces what the range had, covers whole 4 KiB blocks, and is kept on "
                   "the array. Dirty data never gets less than class 1. larder classify tags files "
                   "and a file system's metadata.",
    .example = "larder tag 0 16M --class 0 --mode writethrough\nlarder tag db 1G 200M --pin\n"
               "larder tag --list",
    .options =
        (const struct command_option[]){
            {"class", "0|1|2|3", "protect it as metadata, dirty, hot or cold data", 0},
            {"mode", "MODE", "writeback, writethrough or passthrough", 0},
            {"write-allocate", "true|false", "whether a write miss is cached", 0},
            {"pin", NULL, "fetch it, and keep it cached", 0},
            {"prefetch", NULL, "fetch it once, in the background", 0},
            {"never-cache", NULL, "keep it out of the cache", 0},
            {"clear", NULL, "remove the range's tags", 0},
            {"list", NULL, "list the tags", 'l'},
            {"json", NULL, "list them as JSON", 0},
            RANGE_OPTIONS,
            {0},
        },
    .max_operands = MAX_WORDS,
    .uses_server = true,
    .keys_are_options = true,
    .run = run_tag,
};
