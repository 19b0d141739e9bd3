/* What nbdkit was told, where its API does not tell a module: -r, and the whole list of filters. */
#pragma once

#include <stdbool.h>

#include "common/string-list.h"

/* Starts as zero. The strings point into `words`. */
struct command_line {
    struct string_list words;
    struct string_list filters; /* short names, from the outside in */
    char plugin[64];            /* short name */
    const char *socket;         /* -U, or NULL */
    const char *pid_file;
    bool read_only;
    bool requires_tls;
    bool forks; /* into the background, or for --run */
};

/* Both use getopt(), so no other thread may. */
int command_line_read(struct command_line *line);
/* Fills in the rest from `words`. */
int command_line_parse(struct command_line *line);
void command_line_free(struct command_line *line);
