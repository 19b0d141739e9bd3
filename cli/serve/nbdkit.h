/* What Larder knows about the nbdkit program: its options, its version, and where the modules are.
 */
#pragma once

#include "cli/serve/stack.h"

/* Sorts the user's arguments into the stack. Options that have a key, such as -p and -r, set that
 * key, so that the same rules hold for both spellings. */
int nbdkit_take_arguments(struct stack *stack, char *const *arguments, struct error *error);

/* The module of one layer, which lies beside this program. */
int nbdkit_module_path(enum setting_layer layer, char path[PATH_MAX], struct error *error);

/* Checks that nbdkit is installed, and that the layers' modules are there and were built for it. */
int nbdkit_check(uint32_t layers, struct error *error);

/* Replaces the process with nbdkit. Returns only if that fails. */
void nbdkit_exec(char *const *arguments);
