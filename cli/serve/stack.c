#include "cli/serve/stack.h"

#include <arpa/inet.h>
#include <errno.h>
#include <string.h>

#include "cli/load.h"
#include "cli/serve/nbdkit.h"
#include "common/log.h"
#include "common/setting-types.h"

/* Choosing the layers */

static bool has_raid(const struct settings *settings)
{
    for (uint32_t i = 0; i < settings->volume_count; i++)
        if (settings->volumes[i]->members.count)
            return true;
    return settings->base.members.count > 0;
}

static int check_backends(const struct settings *settings, struct error *error)
{
    if (!settings->volume_count && !volume_has_backend(&settings->base))
        return error_set(error, EINVAL,
                         "there is nothing to serve; give backend=DEVICE, or member=DEVICE for "
                         "each disk of a RAID");
    for (uint32_t i = 0; i < settings->volume_count; i++) {
        const char *name = settings->volumes[i]->name;
        if (!volume_has_backend(settings->volumes[i]))
            return error_set(error, EINVAL,
                             "volume \"%s\" has no backend; give volume.%s.backend=DEVICE, or "
                             "check the name",
                             name, name);
    }
    return 0;
}

static int choose_layers(struct stack *stack, struct error *error)
{
    const struct settings *settings = &stack->settings;
    bool cached = settings->ssds.count || settings->log;
    bool can_defer = cached && has_raid(settings);

    if (settings->delta == TRISTATE_TRUE && !can_defer)
        return error_set(error, EINVAL, "delta=true needs %s; give that, or drop delta=true",
                         cached ? "a RAID as the backend (member=DEVICE)"
                                : "an SSD for the deltas (ssd=DEVICE)");
    if (!settings->fault && (settings->fault_rules.count || settings->fault_script))
        return error_set(error, EINVAL,
                         "faults cannot be injected without larder-fault; add "
                         "fault=true, or drop fault-rule= and fault-script=");

    stack->layers = LAYER_PLUGIN;
    if (cached)
        stack->layers |= LAYER_ARRAY | LAYER_CACHE;
    if (can_defer && settings->delta != TRISTATE_FALSE)
        stack->layers |= LAYER_DELTA;
    if (settings->fault)
        stack->layers |= LAYER_FAULT;
    return 0;
}

static int warn_of_idle_key(void *context, const struct setting *setting, const char *key,
                            const char *value)
{
    const struct stack *stack = context;
    (void)value;
    if (setting->layers & (stack->layers | LAYER_SERVE))
        return 0;
    log_line(LOG_LEVEL_WARNING, "%s has no effect without %s", key,
             setting->layers == LAYER_FAULT ? "fault=true" : "ssd=");
    return 1;
}

/* Listening */

static enum tls_use tls_in_force(const struct settings *settings)
{
    if (settings->tls != TLS_AUTO)
        return settings->tls;
    bool asked = settings->tls_certificates || settings->tls_psk || settings->tls_verify_peer;
    return asked ? TLS_REQUIRE : TLS_OFF;
}

/* No name but localhost counts, since what another resolves to may change. */
static bool is_loopback(const char *host)
{
    struct in_addr v4;
    struct in6_addr v6;
    if (inet_pton(AF_INET, host, &v4) == 1)
        return ntohl(v4.s_addr) >> 24 == IN_LOOPBACKNET;
    if (inet_pton(AF_INET6, host, &v6) == 1)
        return IN6_IS_ADDR_LOOPBACK(&v6);
    return strcasecmp(host, "localhost") == 0;
}

static int check_listen(const struct settings *settings, struct error *error)
{
    struct address address;
    if (!settings->listen || address_parse(settings->listen, &address))
        return 0;
    if (settings->socket)
        return error_set(error, EINVAL, "listen= and socket= are both given; keep one of them");
    if (is_loopback(address.host) || settings->allow_plaintext)
        return 0;
    if (tls_in_force(settings) != TLS_REQUIRE)
        return error_set(error, EPERM,
                         "listen=%s would let anyone on the network read and write the disk; "
                         "require TLS with tls-psk= or tls-certificates=, or opt in with "
                         "allow-plaintext=true",
                         settings->listen);
    if (!settings->tls_psk && !settings->tls_verify_peer)
        log_line(LOG_LEVEL_WARNING,
                 "any client that speaks TLS may use %s; add tls-verify-peer=true to admit only "
                 "your own",
                 settings->listen);
    return 0;
}

int stack_load(const struct invocation *call, struct stack *stack)
{
    struct error error;
    *stack = (struct stack){0};
    settings_init(&stack->settings);

    int status = load_settings(call, &stack->settings);
    if (status != EXIT_OK)
        return status;
    if (nbdkit_take_arguments(stack, call->rest, &error))
        return fail_usage(call, "%s", error.text);
    return EXIT_OK;
}

int stack_plan(struct stack *stack, struct error *error)
{
    int err = check_backends(&stack->settings, error);
    if (!err)
        err = settings_check(&stack->settings, error);
    if (!err)
        err = choose_layers(stack, error);
    if (!err)
        err = check_listen(&stack->settings, error);
    if (!err)
        (void)settings_visit(&stack->settings, SETTINGS_GIVEN, warn_of_idle_key, stack);
    return err;
}

void stack_free(struct stack *stack)
{
    settings_free(&stack->settings);
    string_list_free(&stack->options);
    string_list_free(&stack->keys);
}

/* The command line */

struct builder {
    const struct stack *stack;
    struct string_list *line;
    bool restart;
    bool out_of_memory;
};

static void add(struct builder *builder, const char *prefix, const char *text)
{
    builder->out_of_memory |= string_list_addf(builder->line, "%s%s", prefix, text) != 0;
}

static void add_list(struct builder *builder, const struct string_list *list)
{
    for (uint32_t i = 0; i < list->count; i++)
        add(builder, "", list->items[i]);
}

static void add_listener(struct builder *builder, const char *socket)
{
    const struct settings *settings = &builder->stack->settings;
    struct address address;
    if (settings->listen && address_parse(settings->listen, &address) == 0) {
        if (*address.host)
            add(builder, "--ipaddr=", address.host);
        builder->out_of_memory |= string_list_addf(builder->line, "--port=%u", address.port) != 0;
    } else {
        add(builder, "--unix=", socket);
    }

    enum tls_use tls = tls_in_force(settings);
    if (tls == TLS_OFF)
        return;
    add(builder, "--tls=", tls == TLS_REQUIRE ? "require" : "on");
    if (settings->tls_certificates)
        add(builder, "--tls-certificates=", settings->tls_certificates);
    if (settings->tls_psk)
        add(builder, "--tls-psk=", settings->tls_psk);
    if (settings->tls_verify_peer)
        add(builder, "--tls-verify-peer", "");
}

static int add_key(void *context, const struct setting *setting, const char *key, const char *value)
{
    struct builder *builder = context;
    if (!(setting->layers & builder->stack->layers))
        return 0;
    if (builder->restart && strcmp(setting->key, "salvage") == 0)
        return 0;
    if (builder->restart && setting->type == &type_backend_changed && !strcmp(value, "discard"))
        value = "refuse";
    return string_list_addf(builder->line, "%s=%s", key, value);
}

int stack_command_line(const struct stack *stack, const char *socket, bool restart,
                       struct string_list *line, struct error *error)
{
    struct builder builder = {.stack = stack, .line = line, .restart = restart};
    add(&builder, "nbdkit", "");
    add(&builder, "--foreground", "");
    add_listener(&builder, socket);
    if (stack->settings.read_only)
        add(&builder, "--readonly", "");
    /* The user's filters come first, and so lie outside Larder's. */
    add_list(&builder, &stack->options);

    for (uint32_t layer = LAYER_ARRAY; layer >= LAYER_PLUGIN; layer /= 2) {
        char path[PATH_MAX];
        int err = nbdkit_module_path(layer, path, error);
        if (err)
            return err;
        if (stack->layers & layer)
            add(&builder, layer == LAYER_PLUGIN ? "" : "--filter=", path);
    }

    builder.out_of_memory |=
        settings_visit(&stack->settings, SETTINGS_GIVEN, add_key, &builder) != 0;
    add_list(&builder, &stack->keys);
    return builder.out_of_memory ? error_set(error, ENOMEM, "out of memory") : 0;
}
