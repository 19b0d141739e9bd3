#include "cli/serve/nbdkit.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <nbdkit-filter.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common/setting-types.h"
#include "common/units.h"

/* nbdkit's options that take a value, or that stand for a key. */
static const struct nbdkit_option {
    const char *name;
    char letter;
    bool takes_value;
    const char *key;
} nbdkit_options[] = {
    {"unix", 'U', true, "socket"},
    {"readonly", 'r', false, "read-only"},
    {"read-only", 0, false, "read-only"},
    {"tls", 0, true, "tls"},
    {"tls-certificates", 0, true, "tls-certificates"},
    {"tls-psk", 0, true, "tls-psk"},
    {"tls-verify-peer", 0, false, "tls-verify-peer"},
    {"port", 'p', true, "listen"},
    {"ipaddr", 'i', true, "listen"},
    {"ip-addr", 0, true, "listen"},
    {"run", 0, true, NULL},
    {"debug", 'D', true, NULL},
    {"exportname", 'e', true, NULL},
    {"export-name", 0, true, NULL},
    {"export", 0, true, NULL},
    {"filter", 0, true, NULL},
    {"group", 'g', true, NULL},
    {"log", 0, true, NULL},
    {"mask-handshake", 0, true, NULL},
    {"pidfile", 'P', true, NULL},
    {"pid-file", 0, true, NULL},
    {"selinux-label", 0, true, NULL},
    {"threads", 't', true, NULL},
    {"timeout", 0, true, NULL},
    {"user", 'u', true, NULL},
};

/* `*value` is what the same argument holds after the option's name, or NULL. */
static const struct nbdkit_option *find_option(const char *argument, const char **value)
{
    for (size_t i = 0; i < COUNT_OF(nbdkit_options); i++) {
        const struct nbdkit_option *option = &nbdkit_options[i];
        const char *rest = NULL;
        size_t length = strlen(option->name);
        if (option->letter && argument[1] == option->letter) {
            rest = argument + 2;
            *value = *rest ? rest : NULL;
        } else if (argument[1] == '-' && strcspn(argument + 2, "=") == length &&
                   strncmp(argument + 2, option->name, length) == 0) {
            rest = argument + 2 + length;
            *value = *rest ? rest + 1 : NULL;
        }
        if (rest && (option->takes_value || !*rest))
            return option;
    }
    return NULL;
}

static int set_listen_part(struct settings *settings, bool is_port, const char *value,
                           struct error *error)
{
    struct address address = {.port = 10809};
    if (settings->listen)
        (void)address_parse(settings->listen, &address);

    char text[2 * sizeof(address.host)];
    if (is_port)
        (void)snprintf(text, sizeof(text), "[%s]:%.16s", address.host, value);
    else
        (void)snprintf(text, sizeof(text), "[%.255s]:%u", value, address.port);
    return settings_set(settings, "listen", text, error);
}

static int take_option(struct stack *stack, const struct nbdkit_option *option, const char *value,
                       struct error *error)
{
    if (!option->key) {
        stack->runs_command |= strcmp(option->name, "run") == 0;
        if (string_list_addf(&stack->options, "--%s=%s", option->name, value))
            return error_set(error, ENOMEM, "out of memory");
        return 0;
    }
    if (strcmp(option->key, "listen") == 0)
        return set_listen_part(&stack->settings, option->letter == 'p', value, error);
    /* "-U -" asks for a private socket, which the default is. */
    if (option->letter == 'U' && strcmp(value, "-") == 0)
        return 0;
    return settings_set(&stack->settings, option->key, value, error);
}

int nbdkit_take_arguments(struct stack *stack, char *const *arguments, struct error *error)
{
    while (*arguments) {
        const char *argument = *arguments++;
        const char *value = NULL;
        const struct nbdkit_option *option =
            *argument == '-' ? find_option(argument, &value) : NULL;
        if (!option) {
            if (string_list_add(*argument == '-' ? &stack->options : &stack->keys, argument))
                return error_set(error, ENOMEM, "out of memory");
            continue;
        }

        if (!value)
            value = option->takes_value ? *arguments++ : "true";
        if (!value)
            return error_set(error, EINVAL, "nbdkit's option %s needs a value", argument);
        int err = take_option(stack, option, value, error);
        if (err)
            return err;
    }
    return 0;
}

static const char *module_name(enum setting_layer layer)
{
    switch (layer) {
    case LAYER_ARRAY:
        return "array-filter";
    case LAYER_CACHE:
        return "cache-filter";
    case LAYER_DELTA:
        return "delta-filter";
    case LAYER_FAULT:
        return "fault-filter";
    default:
        return "plugin";
    }
}

int nbdkit_module_path(enum setting_layer layer, char path[PATH_MAX], struct error *error)
{
    /* Not realpath(), which fails once an upgrade has replaced the file. Its folder stays right. */
    char program[PATH_MAX - sizeof("/nbdkit-larder-array-filter.so")] = "";
    if (readlink("/proc/self/exe", program, sizeof(program) - 1) < 0)
        return error_set(error, errno, "cannot find this program through /proc: %s; mount /proc",
                         strerror(errno));
    (void)snprintf(path, PATH_MAX, "%s/nbdkit-larder-%s.so", dirname(program), module_name(layer));
    return 0;
}

void nbdkit_exec(char *const *arguments)
{
    execvp("nbdkit", arguments);
    /* Some systems keep it where only root's PATH looks. */
    if (errno == ENOENT)
        execv("/usr/sbin/nbdkit", arguments);
}

/* Leaves `version` empty if nbdkit does not run. */
static void read_version(char version[32])
{
    int ends[2];
    version[0] = '\0';
    if (pipe2(ends, O_CLOEXEC) != 0)
        return;
    pid_t child = fork();
    if (child == 0) {
        dup2(ends[1], STDOUT_FILENO);
        nbdkit_exec((char *const[]){"nbdkit", "--version", NULL});
        _exit(EXIT_FAILED);
    }
    close(ends[1]);

    char line[128] = "";
    if (read(ends[0], line, sizeof(line) - 1) > 0)
        (void)sscanf(line, "nbdkit %31s", version);
    if (child > 0)
        waitpid(child, NULL, 0);
    close(ends[0]);
}

int nbdkit_check(uint32_t layers, struct error *error)
{
    for (uint32_t layer = LAYER_PLUGIN; layer <= LAYER_ARRAY; layer *= 2) {
        char path[PATH_MAX];
        int err = nbdkit_module_path(layer, path, error);
        if (err)
            return err;
        if (layers & layer && access(path, R_OK) != 0)
            return error_set(error, errno,
                             "%s: %s; the modules belong beside this program, so run make or "
                             "install Larder again",
                             path, strerror(errno));
    }

    char version[32];
    read_version(version);
    if (!*version)
        return error_set(
            error, ENOENT,
            "cannot run nbdkit; install it or put it on PATH, and check the limit on tasks");
    if (layers != LAYER_PLUGIN && strcmp(version, NBDKIT_VERSION_STRING) != 0)
        return error_set(error, ENOEXEC,
                         "nbdkit is version %s, but Larder's filters were built for %s and load "
                         "into no other; rebuild Larder with make, or install nbdkit %s",
                         version, NBDKIT_VERSION_STRING, NBDKIT_VERSION_STRING);
    return 0;
}
