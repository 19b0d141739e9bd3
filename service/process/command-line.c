#include "service/process/command-line.h"

#include <getopt.h>
#include <stdio.h>
#include <string.h>

enum {
    OPERAND = 1,
    OPTION_OTHER = 256,
    OPTION_FILTER,
    OPTION_RUN,
    OPTION_TLS,
};

static char **program_arguments;

/* Those that matter here, and all that take a value, lest the value be read as an option. */
static const char short_options[] = "-46D:e:fg:i:nop:P:rst:u:U:vV";
static const struct option long_options[] = {
    {"debug", required_argument, NULL, OPTION_OTHER},
    {"exit-with-parent", no_argument, NULL, 'f'},
    {"export", required_argument, NULL, OPTION_OTHER},
    {"export-name", required_argument, NULL, OPTION_OTHER},
    {"exportname", required_argument, NULL, OPTION_OTHER},
    {"filter", required_argument, NULL, OPTION_FILTER},
    {"foreground", no_argument, NULL, 'f'},
    {"group", required_argument, NULL, OPTION_OTHER},
    {"ip-addr", required_argument, NULL, OPTION_OTHER},
    {"ipaddr", required_argument, NULL, OPTION_OTHER},
    {"log", required_argument, NULL, OPTION_OTHER},
    {"mask-handshake", required_argument, NULL, OPTION_OTHER},
    {"no-fork", no_argument, NULL, 'f'},
    {"pid-file", required_argument, NULL, 'P'},
    {"pidfile", required_argument, NULL, 'P'},
    {"port", required_argument, NULL, OPTION_OTHER},
    {"read-only", no_argument, NULL, 'r'},
    {"readonly", no_argument, NULL, 'r'},
    {"run", required_argument, NULL, OPTION_RUN},
    {"selinux-label", required_argument, NULL, OPTION_OTHER},
    {"single", no_argument, NULL, 's'},
    {"stdin", no_argument, NULL, 's'},
    {"threads", required_argument, NULL, OPTION_OTHER},
    {"timeout", required_argument, NULL, OPTION_OTHER},
    {"tls", required_argument, NULL, OPTION_TLS},
    {"tls-certificates", required_argument, NULL, OPTION_OTHER},
    {"tls-psk", required_argument, NULL, OPTION_OTHER},
    {"unix", required_argument, NULL, 'U'},
    {"user", required_argument, NULL, OPTION_OTHER},
    {0},
};

/* Makes "file" of both "file" and "/usr/lib/nbdkit/plugins/nbdkit-file-plugin.so". */
static void short_name(const char *module, const char *suffix, char *name, size_t name_bytes)
{
    static const char prefix[] = "nbdkit-";
    const char *slash = strrchr(module, '/');
    const char *start = slash ? slash + 1 : module;

    if (strncmp(start, prefix, strlen(prefix)) == 0)
        start += strlen(prefix);
    const char *end = strstr(start, suffix);
    (void)snprintf(name, name_bytes, "%.*s", (int)(end ? (size_t)(end - start) : strlen(start)),
                   start);
}

static int take_option(struct command_line *line, int option, const char *value)
{
    char name[sizeof(line->plugin)];

    if (option == OPTION_FILTER) {
        short_name(value, "-filter.", name, sizeof(name));
        return string_list_add(&line->filters, name);
    }
    if (option == OPERAND && !*line->plugin)
        short_name(value, "-plugin.", line->plugin, sizeof(line->plugin));
    else if (option == OPTION_TLS)
        line->requires_tls = strncasecmp(value, "require", 7) == 0 || !strcasecmp(value, "force");
    else if (option == 'r')
        line->read_only = true;
    else if (option == 'P')
        line->pid_file = value;
    else if (option == 'U')
        line->socket = value;
    return 0;
}

int command_line_parse(struct command_line *line)
{
    int count = (int)line->words.count;
    int saved_index = optind;
    int saved_errors = opterr;
    bool foreground = false;
    int err = 0;

    optind = 0;
    opterr = 0;
    while (!err) {
        int option = getopt_long(count, line->words.items, short_options, long_options, NULL);
        if (option == -1)
            break;
        foreground |= option == 'f' || option == 's';
        line->forks |= option == OPTION_RUN;
        err = take_option(line, option, optarg);
    }
    if (!err && optind < count)
        err = take_option(line, OPERAND, line->words.items[optind]);
    line->forks |= !foreground;
    optind = saved_index;
    opterr = saved_errors;
    return err;
}

/* glibc gives constructors the arguments of main(). /proc/self/cmdline would also have those of
 * the dynamic loader, where that is what was run. */
__attribute__((constructor)) static void keep_arguments(int count, char **arguments)
{
    (void)count;
    program_arguments = arguments;
}

int command_line_read(struct command_line *line)
{
    int err = 0;
    for (char **argument = program_arguments; *argument && !err; argument++)
        err = string_list_add(&line->words, *argument);
    return err ? err : command_line_parse(line);
}

void command_line_free(struct command_line *line)
{
    string_list_free(&line->words);
    string_list_free(&line->filters);
}
