/* Prints the declarations of the commands and the keys, for a terminal, the manual or a man page.
 */
#pragma once

#include "cli/command.h"

enum help_format {
    HELP_TEXT,
    HELP_MARKDOWN,
    HELP_MAN,
};

void help_print_command(const struct command *command, enum help_format format);
/* The keys that any of `layers` consumes. */
void help_print_keys(uint32_t layers, enum help_format format);
