/* Turns settings into the nbdkit command line that serves them. Nothing here touches a device. */
#pragma once

#include "cli/command.h"
#include "common/settings.h"

struct stack {
    struct settings settings;
    uint32_t layers;            /* enum setting_layer, without LAYER_SERVE */
    struct string_list options; /* the user's own for nbdkit, such as --filter=stats */
    struct string_list keys;    /* the user's own for those filters */
    bool runs_command;          /* with --run, nbdkit ends when the command does */
};

/* Reads [FILE...] [KEY=VALUE...] [-- NBDKIT-OPTION...]. Returns an exit status, having said what is
 * wrong. Free the stack either way. */
int stack_load(const struct invocation *call, struct stack *stack);
/* Chooses the layers, and refuses what cannot work. */
int stack_plan(struct stack *stack, struct error *error);
void stack_free(struct stack *stack);

/* `socket` is where to listen unless listen= is given. A restart leaves out the keys that give up
 * data, because the operator agreed to that once. */
int stack_command_line(const struct stack *stack, const char *socket, bool restart,
                       struct string_list *line, struct error *error);
