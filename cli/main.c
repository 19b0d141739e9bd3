/* The `larder` command: finds the subcommand and runs it. */
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "cli/commands.h"
#include "cli/help.h"
#include "common/settings.h"
#include "common/units.h"
#include "common/words.h"

static const struct command help_command;

/* clang-format off */
static const struct command *const commands[] = {
    &format_command,
    &format_raid_command,
    &check_command,
    &serve_command,
    &attach_command,
    &status_command,
    &top_command,
    &drain_command,
    &set_command,
    &volume_command,
    &tag_command,
    &classify_command,
    &checkpoint_command,
    &add_command,
    &remove_command,
    &replace_command,
    &wait_command,
    &scrub_command,
    &change_key_command,
    &lost_command,
    &abandon_command,
    &inspect_command,
    &fault_command,
    &replay_command,
    &help_command,
};
/* clang-format on */

static const struct command *find_command(const char *name)
{
    for (size_t i = 0; i < COUNT_OF(commands); i++)
        if (strcmp(commands[i]->name, name) == 0)
            return commands[i];
    return NULL;
}

static int refuse_command(const char *name)
{
    struct nearest_word nearest = {.typed = name};
    for (size_t i = 0; i < COUNT_OF(commands); i++)
        nearest_word_offer(&nearest, commands[i]->name);
    if (nearest.distance > FARTHEST_TYPO)
        fail("unknown command \"%s\" (see larder --help)", name);
    else
        fail("unknown command \"%s\"; the nearest is \"%s\" (see larder --help)", name,
             nearest.word);
    return EXIT_USAGE;
}

static void print_overview(FILE *out)
{
    (void)fputs("Usage: larder COMMAND [ARGUMENT...]\n\n"
                "Larder puts an array of SSDs in front of a slow disk, and serves it over NBD.\n\n"
                "Commands:\n",
                out);
    for (size_t i = 0; i < COUNT_OF(commands); i++)
        (void)fprintf(out, "  %-13s%s\n", commands[i]->name, commands[i]->summary);
    (void)fputs("\nExample:\n"
                "  larder format /dev/nvme0n1 /dev/nvme1n1\n"
                "  larder serve backend=/dev/sdb ssd=/dev/nvme0n1 ssd=/dev/nvme1n1\n\n"
                "See larder COMMAND --help, larder help keys and larder --version.\n"
                "The exit status is 0 for success, 1 for failure and 2 for wrong usage.\n",
                out);
}

static int print_keys(const struct invocation *call, enum help_format format)
{
    static const struct {
        const char *name;
        uint32_t layer;
    } layers[] = {{"all", UINT32_MAX},    {"plugin", LAYER_PLUGIN}, {"fault", LAYER_FAULT},
                  {"delta", LAYER_DELTA}, {"cache", LAYER_CACHE},   {"array", LAYER_ARRAY},
                  {"serve", LAYER_SERVE}};

    const char *name = call->operand_count > 1 ? call->operands[1] : "all";
    for (size_t i = 0; i < COUNT_OF(layers); i++) {
        if (strcmp(layers[i].name, name) == 0) {
            help_print_keys(layers[i].layer, format);
            return EXIT_OK;
        }
    }
    return fail_usage(call, "unknown layer \"%s\"", name);
}

static int run_help(const struct invocation *call)
{
    enum help_format format = HELP_TEXT;
    if (option_given(call, "markdown"))
        format = HELP_MARKDOWN;
    if (option_given(call, "man"))
        format = HELP_MAN;

    const char *topic = call->operands[0];
    if (!topic && format == HELP_TEXT) {
        print_overview(stdout);
    } else if (!topic || strcmp(topic, "commands") == 0) {
        for (size_t i = 0; i < COUNT_OF(commands); i++)
            help_print_command(commands[i], format);
    } else if (strcmp(topic, "keys") == 0) {
        return print_keys(call, format);
    } else if (find_command(topic)) {
        help_print_command(find_command(topic), format);
    } else {
        return refuse_command(topic);
    }
    return EXIT_OK;
}

static const struct command help_command = {
    .name = "help",
    .usage = "[COMMAND]\ncommands\nkeys [plugin|array|cache|delta|fault|serve]",
    .summary = "explain a command, or the keys",
    .description = "Explains one command, all of them, or the keys that larder serve, nbdkit and "
                   "the configuration file take.",
    .example = "larder help keys",
    .options = (const struct command_option[]){{"markdown", NULL, "print Markdown", 0},
                                               {"man", NULL, "print roff, for a man page", 0},
                                               {0}},
    .max_operands = 2,
    .run = run_help,
};

/* Lets `larder --run-dir DIR status` mean `larder status --run-dir DIR`. */
static void move_name_to_front(int argc, char **argv)
{
    if (strncmp(argv[0], "--run-dir", strlen("--run-dir")) != 0)
        return;
    int place = strchr(argv[0], '=') ? 1 : 2;
    if (place >= argc)
        return;
    char *name = argv[place];
    memmove(argv + 1, argv, (size_t)place * sizeof(*argv));
    argv[0] = name;
}

static int dispatch(int argc, char **argv)
{
    if (argc < 1) {
        print_overview(stderr);
        return EXIT_USAGE;
    }
    if (!strcmp(argv[0], "--version") || !strcmp(argv[0], "-V") || !strcmp(argv[0], "version")) {
        puts("larder " LARDER_VERSION);
        return EXIT_OK;
    }
    if (strcmp(argv[0], "--help") == 0 || strcmp(argv[0], "-h") == 0)
        return command_run(&help_command, argc, argv);

    move_name_to_front(argc, argv);
    const struct command *command = find_command(argv[0]);
    return command ? command_run(command, argc, argv) : refuse_command(argv[0]);
}

/* A device that got the number of a closed standard stream would have messages written over it. */
static bool fill_standard_streams(void)
{
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
        if (fcntl(fd, F_GETFD) < 0 && open("/dev/null", O_RDWR) != fd)
            return false;
    return true;
}

int main(int argc, char **argv)
{
    if (!fill_standard_streams())
        return EXIT_FAILED;
    int status = dispatch(argc - 1, argv + 1);
    /* A script must not take output that was cut short for the whole. */
    if ((fflush(stdout) != 0 || ferror(stdout)) && status == EXIT_OK)
        return fail("cannot write to standard output: %s", strerror(errno));
    return status;
}
