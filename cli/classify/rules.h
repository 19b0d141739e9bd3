/* What the command line asks for files and folders. */
#pragma once

#include <jansson.h>

#include "cli/command.h"

struct file_rule {
    char *path;
    json_t *treatment; /* the fields of a tag group in docs/control.md, such as {"pin": true} */
};

/* One rule for each path, the deepest first. A rule includes what the folders above it ask. */
struct file_rules {
    struct file_rule *items;
    uint32_t count;
};

/* Returns an exit status, having said why if it is not EXIT_OK. Free the rules in any case. */
int file_rules_parse(const struct invocation *call, struct file_rules *rules);
void file_rules_free(struct file_rules *rules);
