#include "cli/command.h"

#include <errno.h>
#include <getopt.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "cli/help.h"
#include "common/log.h"
#include "common/setting-types.h"
#include "common/size.h"
#include "common/words.h"

enum {
    MAX_OPTIONS = 48,
    FIRST_LONG_CODE = 256, /* getopt_long() returns this plus an option's index */
    OPERAND_CODE = 1,
};

const struct command_option run_dir_option = {
    "run-dir", "DIR", "the server's run directory; needed only if several are running", 0};
static const struct command_option help_option = {"help", NULL, "show this help", 'h'};

struct parser {
    struct invocation call;
    struct given_option *given;
    char **operands;
    const struct command_option *known[MAX_OPTIONS];
    uint32_t known_count;
    struct option long_options[MAX_OPTIONS + 1];
    char letters[2 * MAX_OPTIONS + 3];
};

static void declare(struct parser *parser, const struct command_option *option)
{
    uint32_t index = parser->known_count++;
    parser->known[index] = option;
    parser->long_options[index] = (struct option){
        .name = option->name,
        .has_arg = option->value ? required_argument : no_argument,
        .val = FIRST_LONG_CODE + (int)index,
    };
    char *end = parser->letters + strlen(parser->letters);
    end[0] = option->letter;
    end[1] = option->letter && option->value ? ':' : '\0';
}

static void declare_all(struct parser *parser, const struct command *command)
{
    /* Operands come back in order, and a missing value differs from an unknown option. */
    memcpy(parser->letters, "-:", 3);
    declare(parser, &help_option);
    if (command->uses_server)
        declare(parser, &run_dir_option);
    for (const struct command_option *option = command->options;
         option && option->name && parser->known_count < MAX_OPTIONS; option++)
        declare(parser, option);
}

static void add_option(struct parser *parser, const struct command_option *option,
                       const char *value)
{
    parser->given[parser->call.option_count++] =
        (struct given_option){option, value ? value : "", parser->call.operand_count};
}

static void add_operand(struct parser *parser, char *text)
{
    size_t length = strcspn(text, "=");
    for (uint32_t i = 0; i < parser->known_count && text[length]; i++) {
        const struct command_option *option = parser->known[i];
        bool as_key = parser->call.command->keys_are_options || option == &run_dir_option;
        if (as_key && option->value && strlen(option->name) == length &&
            strncmp(option->name, text, length) == 0) {
            add_option(parser, option, text + length + 1);
            return;
        }
    }
    parser->operands[parser->call.operand_count++] = text;
}

static const struct command_option *option_for(const struct parser *parser, int code)
{
    if (code >= FIRST_LONG_CODE)
        return parser->known[code - FIRST_LONG_CODE];
    for (uint32_t i = 0; i < parser->known_count; i++)
        if (code && parser->known[i]->letter == code)
            return parser->known[i];
    return NULL;
}

static int refuse_option(const struct parser *parser, const char *text)
{
    const struct invocation *call = &parser->call;
    const struct command_option *option = option_for(parser, optopt);
    if (option)
        return fail_usage(call, option->value ? "--%s needs a value" : "--%s takes no value",
                          option->name);
    if (optopt)
        return fail_usage(call, "unknown option -%c", optopt);

    char name[64];
    text += strspn(text, "-");
    (void)snprintf(name, sizeof(name), "%.*s", (int)strcspn(text, "="), text);
    if (strstr(call->command->usage, "KEY=VALUE") && setting_find(name))
        return fail_usage(call, "unknown option --%s; give it as %s=VALUE", name, name);

    struct nearest_word nearest = {.typed = name};
    for (uint32_t i = 0; i < parser->known_count; i++)
        nearest_word_offer(&nearest, parser->known[i]->name);
    if (nearest.distance > FARTHEST_TYPO)
        return fail_usage(call, "unknown option --%s", name);
    return fail_usage(call, "unknown option --%s; the nearest is --%s", name, nearest.word);
}

static int parse(struct parser *parser, int argc, char *const *argv)
{
    struct invocation *call = &parser->call;
    int code;

    optind = 0;
    while ((code = getopt_long(argc, argv, parser->letters, parser->long_options, NULL)) != -1) {
        const struct command_option *option = option_for(parser, code);
        if (code == OPERAND_CODE)
            add_operand(parser, optarg);
        else if (option)
            add_option(parser, option, optarg);
        else
            return refuse_option(parser, argv[optind - 1]);
    }

    if (!call->command->takes_rest)
        while (optind < argc)
            parser->operands[call->operand_count++] = argv[optind++];
    call->rest = argv + optind;
    call->rest_count = (uint32_t)(argc - optind);
    return EXIT_OK;
}

static int run_parsed(const struct invocation *call)
{
    const struct command *command = call->command;
    if (option_given(call, help_option.name)) {
        help_print_command(command, HELP_TEXT);
        return EXIT_OK;
    }
    if (call->operand_count < command->min_operands)
        return fail_usage(call, "usage: larder %s %.*s", command->name,
                          (int)strcspn(command->usage, "\n"), command->usage);
    if (call->operand_count > command->max_operands)
        return fail_usage(call, "unexpected argument \"%s\"",
                          call->operands[command->max_operands]);
    return command->run(call);
}

int command_run(const struct command *command, int argc, char *const *argv)
{
    /* One argument may hold several short options. */
    size_t most_options = 1;
    for (int i = 0; i < argc; i++)
        most_options += argv[i][0] == '-' ? strlen(argv[i]) : 1;

    struct parser parser = {
        .given = calloc(most_options, sizeof(*parser.given)),
        .operands = calloc((size_t)argc + 1, sizeof(*parser.operands)),
    };
    parser.call = (struct invocation){
        .command = command, .options = parser.given, .operands = parser.operands};
    declare_all(&parser, command);

    int status = EXIT_FAILED;
    if (!parser.given || !parser.operands)
        fail("out of memory");
    else if ((status = parse(&parser, argc, argv)) == EXIT_OK)
        status = run_parsed(&parser.call);
    free(parser.given);
    free(parser.operands);
    return status;
}

const char *option_text(const struct invocation *call, const char *name)
{
    for (uint32_t i = call->option_count; i-- > 0;)
        if (strcmp(call->options[i].option->name, name) == 0)
            return call->options[i].value;
    return NULL;
}

bool option_given(const struct invocation *call, const char *name)
{
    return option_text(call, name) != NULL;
}

int option_value(const struct invocation *call, const char *name, const struct setting_type *type,
                 void *value)
{
    const char *text = option_text(call, name);
    int err = text ? type->parse(type, text, value) : 0;
    if (!err)
        return EXIT_OK;
    return fail_usage(call, "--%s \"%s\" is %s; expected %s", name, text,
                      err == -ERANGE ? "too large" : "not valid", type->expected);
}

int option_size(const struct invocation *call, const char *name, uint64_t *size_bytes)
{
    return option_value(call, name, &type_size, size_bytes);
}

int option_chunk_size(const struct invocation *call, uint64_t min_bytes, uint64_t max_bytes,
                      uint64_t *chunk_bytes)
{
    int status = option_size(call, "chunk-size", chunk_bytes);
    if (status != EXIT_OK || !option_given(call, "chunk-size"))
        return status;
    if (*chunk_bytes < min_bytes || *chunk_bytes > max_bytes || (*chunk_bytes & (*chunk_bytes - 1)))
        return fail_usage(call, "--chunk-size %s is not a power of two from %s to %s",
                          option_text(call, "chunk-size"), size_format(min_bytes).text,
                          size_format(max_bytes).text);
    return EXIT_OK;
}

int option_number(const struct invocation *call, const char *name, uint64_t min, uint64_t max,
                  uint64_t *number)
{
    const char *text = option_text(call, name);
    uint64_t value;
    if (!text)
        return EXIT_OK;
    if (type_number.parse(&type_number, text, &value) || value < min || value > max)
        return fail_usage(call, "--%s \"%s\" is not a number from %" PRIu64 " to %" PRIu64, name,
                          text, min, max);
    *number = value;
    return EXIT_OK;
}

int fail_with(const struct error *error)
{
    (void)fflush(stdout);
    log_line(LOG_LEVEL_ERROR, "%s", error->text);
    return EXIT_FAILED;
}

int fail(const char *format, ...)
{
    struct error error;
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(error.text, sizeof(error.text), format, arguments);
    va_end(arguments);
    return fail_with(&error);
}

int fail_usage(const struct invocation *call, const char *format, ...)
{
    struct error error;
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(error.text, sizeof(error.text), format, arguments);
    va_end(arguments);
    log_line(LOG_LEVEL_ERROR, "%s (see larder %s --help)", error.text, call->command->name);
    return EXIT_USAGE;
}
