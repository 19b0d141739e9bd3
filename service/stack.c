#include "service/stack.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/checksum.h"
#include "common/units.h"

#define FILTER_PREFIX "larder-"

enum {
    COMMAND_BYTES = 512
};

/* From the outside in. */
static const enum setting_layer filter_layers[] = {LAYER_ARRAY, LAYER_CACHE, LAYER_DELTA,
                                                   LAYER_FAULT};

const char *layer_name(enum setting_layer layer)
{
    return layer == LAYER_ARRAY   ? "array"
           : layer == LAYER_CACHE ? "cache"
           : layer == LAYER_DELTA ? "delta"
           : layer == LAYER_FAULT ? "fault"
                                  : "plugin";
}

/* Gives 0 for a foreign filter. */
static uint32_t layer_at(const struct stack *stack, uint32_t position)
{
    const char *name = stack->line.filters.items[position];
    if (strncmp(name, FILTER_PREFIX, strlen(FILTER_PREFIX)) != 0)
        return 0;
    for (size_t i = 0; i < COUNT_OF(filter_layers); i++)
        if (strcmp(name + strlen(FILTER_PREFIX), layer_name(filter_layers[i])) == 0)
            return filter_layers[i];
    return 0;
}

/* Gives the number of filters for one that is absent. */
static uint32_t position_of(const struct stack *stack, enum setting_layer layer)
{
    uint32_t position = 0;
    while (position < stack->line.filters.count && layer_at(stack, position) != layer)
        position++;
    return position;
}

const char *stack_foreign_beneath_cache(const struct stack *stack)
{
    for (uint32_t i = position_of(stack, LAYER_CACHE); i < stack->line.filters.count; i++)
        if (!layer_at(stack, i))
            return stack->line.filters.items[i];
    return NULL;
}

const char *stack_file(const struct stack *stack)
{
    return strcmp(stack->line.plugin, "file") == 0 ? stack->file : NULL;
}

bool stack_is_read_only(const struct stack *stack)
{
    /* curl claims to be writable whatever the server, and writes could then never be destaged. */
    return stack->line.read_only ||
           (stack_has(stack, LAYER_CACHE) && strcmp(stack->line.plugin, "curl") == 0);
}

bool stack_is_direct(const struct stack *stack)
{
    return stack_has(stack, LAYER_PLUGIN) && !stack_foreign_beneath_cache(stack);
}

bool stack_needs_serialising(const struct stack *stack)
{
    for (uint32_t i = position_of(stack, stack_front(stack)); i < stack->line.filters.count; i++)
        if (strcmp(stack->line.filters.items[i], "retry") == 0)
            return true;
    return false;
}

enum setting_layer stack_front(const struct stack *stack)
{
    return stack_has(stack, LAYER_CACHE)    ? LAYER_CACHE
           : stack_has(stack, LAYER_PLUGIN) ? LAYER_PLUGIN
                                            : LAYER_FAULT;
}

enum setting_layer stack_outermost(const struct stack *stack)
{
    for (uint32_t i = 0; i < stack->line.filters.count; i++)
        if (layer_at(stack, i))
            return (enum setting_layer)layer_at(stack, i);
    return LAYER_PLUGIN;
}

/* Keys of other modules */

static bool is_one_of(const char *key, const char *const *keys)
{
    while (*keys && strcmp(*keys, key) != 0)
        keys++;
    return *keys;
}

static uint64_t hash_key(const char *key, const char *value)
{
    return hash_u64((uint64_t)checksum_bytes(1, key, strlen(key)) << 32 |
                    checksum_bytes(1, value, strlen(value)));
}

void stack_observe_key(struct stack *stack, const char *key, const char *value)
{
    static const char *const address_keys[] = {"uri",  "url",  "socket", "hostname", "host",
                                               "port", "path", "export", NULL};
    static const char *const window_keys[] = {"offset", "partition", "tar-entry", NULL};
    static const char *const false_words[] = {"0", "f", "false", "n", "no", "off", NULL};

    if (strcmp(key, "file") == 0) {
        free(stack->file);
        stack->file = realpath(value, NULL);
    } else if (strcmp(key, "dir") == 0 || strcmp(key, "directory") == 0) {
        stack->per_export = "dir";
    } else if (strcmp(key, "dynamic-export") == 0 && !is_one_of(value, false_words)) {
        stack->per_export = "dynamic-export";
    } else if (is_one_of(key, address_keys)) {
        stack->address_hash += hash_key(key, value);
    } else if (is_one_of(key, window_keys)) {
        stack->window_hash += hash_key(key, value);
    }
}

int stack_misplaced_key(const struct setting *setting, struct error *error)
{
    if (setting->layers & LAYER_SERVE)
        return error_set(error, EINVAL,
                         "%s= is a key of larder serve; with nbdkit, give its own options and "
                         "filters instead",
                         setting->key);
    if (setting->layers & LAYER_CACHE)
        return error_set(error, EINVAL,
                         "%s= needs the cache; use: nbdkit --filter=larder-array "
                         "--filter=larder-cache larder backend=DEVICE ssd=DEVICE ...",
                         setting->key);
    if (setting->layers & LAYER_FAULT)
        return error_set(error, EINVAL, "%s= needs --filter=larder-fault as the last filter",
                         setting->key);
    return error_set(error, EINVAL,
                     "%s= needs the larder plugin; use: nbdkit --filter=larder-array "
                     "--filter=larder-cache larder backend=DEVICE ssd=DEVICE ...",
                     setting->key);
}

/* The right command line */

static void append_filter(char command[COMMAND_BYTES], const char *prefix, const char *name)
{
    size_t used = strlen(command);
    (void)snprintf(command + used, COMMAND_BYTES - used, " --filter=%s%s", prefix, name);
}

static void append_foreign(char command[COMMAND_BYTES], const struct stack *stack, uint32_t from,
                           uint32_t to)
{
    for (uint32_t i = from; i < to; i++)
        if (!layer_at(stack, i))
            append_filter(command, "", stack->line.filters.items[i]);
}

/* Adds to the cause in `error` the stack of `layers`, with foreign filters where they may be. */
static int suggest(const struct stack *stack, uint32_t layers, const char *keys,
                   struct error *error)
{
    char command[COMMAND_BYTES] = "nbdkit";
    uint32_t count = stack->line.filters.count;
    uint32_t split = layers & LAYER_DELTA ? count : position_of(stack, LAYER_CACHE);

    append_foreign(command, stack, 0, split);
    for (size_t i = 0; i < COUNT_OF(filter_layers); i++) {
        if (layers & filter_layers[i])
            append_filter(command, FILTER_PREFIX, layer_name(filter_layers[i]));
        if (filter_layers[i] == LAYER_CACHE)
            append_foreign(command, stack, split, count);
    }
    return error_set(error, EINVAL, "%s; use: %s %s %s", error->text, command,
                     layers & LAYER_PLUGIN ? "larder" : stack->line.plugin, keys);
}

#define REFUSE(layers, keys, ...)                                                                  \
    (error_set(error, EINVAL, __VA_ARGS__), suggest(stack, layers, keys, error))

/* The checks */

static int check_listed_once(const struct stack *stack, struct error *error)
{
    uint32_t seen = 0;
    for (uint32_t i = 0; i < stack->line.filters.count; i++) {
        if (seen & layer_at(stack, i))
            return REFUSE(stack->layers, "...", "%s is stacked twice",
                          stack->line.filters.items[i]);
        seen |= layer_at(stack, i);
    }
    if (seen != (stack->layers & ~(uint32_t)LAYER_PLUGIN))
        return error_set(error, EINVAL,
                         "a filter's file has been renamed, so its place in the stack is unknown; "
                         "name it nbdkit-larder-NAME-filter.so");
    return 0;
}

static int check_order(const struct stack *stack, struct error *error)
{
    uint32_t cache = position_of(stack, LAYER_CACHE);
    bool cached = stack_has(stack, LAYER_CACHE);
    uint32_t layers = stack->layers | LAYER_CACHE;
    const char *keys = cached ? "..." : "... ssd=DEVICE";

    if (stack_has(stack, LAYER_ARRAY) && (!cached || position_of(stack, LAYER_ARRAY) > cache))
        return REFUSE(layers, keys, "larder-array needs larder-cache beneath it");
    if (stack_has(stack, LAYER_DELTA) && (!cached || position_of(stack, LAYER_DELTA) < cache))
        return REFUSE(layers, keys, "larder-delta needs larder-cache above it");
    return 0;
}

static bool has_raid(const struct settings *settings)
{
    bool found = settings->base.members.count;
    for (uint32_t i = 0; i < settings->volume_count; i++)
        found |= settings->volumes[i]->members.count > 0;
    return found;
}

static int check_delta(const struct stack *stack, const struct settings *settings,
                       struct error *error)
{
    const char *foreign = stack_foreign_beneath_cache(stack);

    if (!stack_has(stack, LAYER_PLUGIN))
        return REFUSE(stack->layers | LAYER_PLUGIN, "member=DEVICE member=DEVICE ...",
                      "larder-delta needs the larder plugin's RAID beneath it, not the %s plugin",
                      stack->line.plugin);
    if (foreign)
        return REFUSE(stack->layers, "...",
                      "larder-delta's parity operations would bypass the %s filter, which lies "
                      "between larder-cache and the plugin",
                      foreign);
    if (!has_raid(settings))
        return REFUSE(stack->layers & ~(uint32_t)LAYER_DELTA, "...",
                      "larder-delta needs a RAID (member=), and the backend is no RAID");
    return 0;
}

static int check_cache(const struct stack *stack, const struct settings *settings,
                       struct error *error)
{
    if (!settings->ssds.count)
        return REFUSE(stack->layers, "... ssd=DEVICE",
                      "larder-cache needs an SSD that larder format has prepared");
    if (!stack_has(stack, LAYER_ARRAY) && (settings->ssds.count > 1 || settings->spares.count))
        return REFUSE(stack->layers | LAYER_ARRAY, "...",
                      "larder-cache alone takes one SSD, and several need larder-array");
    return 0;
}

static int check_own_plugin(const struct settings *settings, struct error *error)
{
    for (uint32_t i = 0; i < settings->volume_count; i++) {
        const char *name = settings->volumes[i]->name;
        if (!volume_has_backend(settings->volumes[i]))
            return error_set(error, EINVAL,
                             "volume \"%s\" has no backend; give volume.%s.backend=", name, name);
    }
    if (!volume_has_backend(&settings->base) && !settings->volume_count)
        return error_set(error, EINVAL,
                         "there is nothing to serve; give backend=DEVICE, or member=DEVICE for "
                         "each member of a RAID");
    return 0;
}

static int check_stock_plugin(const struct stack *stack, const struct settings *settings,
                              struct error *error)
{
    const char *plugin = stack->line.plugin;

    if (settings->volume_count)
        return REFUSE(stack->layers | LAYER_PLUGIN, "volume.NAME.backend=DEVICE ...",
                      "named volumes need the larder plugin");
    if (stack->per_export && (strcmp(plugin, "file") == 0 || strcmp(plugin, "nbd") == 0))
        return REFUSE(stack->layers | LAYER_PLUGIN, "volume.NAME.backend=DEVICE ...",
                      "larder-%s serves one disk of a stock plugin, and %s= gives several",
                      layer_name(stack_front(stack)), stack->per_export);
    return 0;
}

int stack_check(const struct stack *stack, const struct settings *settings, struct error *error)
{
    int err = check_listed_once(stack, error);
    if (!err)
        err = check_order(stack, error);
    if (!err && stack_has(stack, LAYER_DELTA))
        err = check_delta(stack, settings, error);
    if (!err && stack_has(stack, LAYER_CACHE))
        err = check_cache(stack, settings, error);
    if (err)
        return err;
    return stack_has(stack, LAYER_PLUGIN) ? check_own_plugin(settings, error)
                                          : check_stock_plugin(stack, settings, error);
}
