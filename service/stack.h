/* The stack of nbdkit layers that Larder finds itself in, and whether it can work. */
#pragma once

#include "common/settings.h"
#include "service/process/command-line.h"

/* Starts as zero. */
struct stack {
    uint32_t layers; /* enum setting_layer, for each of Larder's modules that is loaded */
    struct command_line line;

    /* Learnt from the keys that go by to other modules. */
    char *file;             /* the stock file plugin's, absolute */
    uint64_t address_hash;  /* of where a remote plugin connects to; 0 for none */
    uint64_t window_hash;   /* of what picks a part of the disk; 0 for none */
    const char *per_export; /* a key that makes the plugin's disk depend on the export's name */
};

static inline bool stack_has(const struct stack *stack, uint32_t layers)
{
    return stack->layers & layers;
}

/* "cache", or "plugin". */
const char *layer_name(enum setting_layer layer);

void stack_observe_key(struct stack *stack, const char *key, const char *value);

/* For a key of Larder's that no loaded layer takes: says which would. Returns -EINVAL. */
int stack_misplaced_key(const struct setting *setting, struct error *error);

/* Refuses a stack that cannot work, giving the command line that would. */
int stack_check(const struct stack *stack, const struct settings *settings, struct error *error);

/* The file that the stock file plugin serves, or NULL. */
const char *stack_file(const struct stack *stack);
/* The name of a filter beneath the cache that is not Larder's, or NULL. */
const char *stack_foreign_beneath_cache(const struct stack *stack);
/* Whether no backend may be written. */
bool stack_is_read_only(const struct stack *stack);
/* Whether nothing but Larder's own layers lies beneath the cache. */
bool stack_is_direct(const struct stack *stack);
/* Whether a filter is stacked that fails when several threads share one context. */
bool stack_needs_serialising(const struct stack *stack);

/* The layer that serves the clients. */
enum setting_layer stack_front(const struct stack *stack);
enum setting_layer stack_outermost(const struct stack *stack);
