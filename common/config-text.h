/* Turns a text file, however an editor saved it, into lines that end with '\n'. */
#pragma once

#include <stddef.h>

#include "common/error.h"

enum {
    CONFIG_FILE_BYTES = 1 << 20
};

/* Reads at most CONFIG_FILE_BYTES, and converts UTF-16 and UTF-32 to UTF-8. Other bytes are left as
 * they are, so comments may be in any code page. The caller frees `*text`. */
int config_text_read(int fd, const char *path, char **text, struct error *error);

/* Replaces the spaces and quotes of word processors with plain ones, and drops invisible marks.
 * What stands between quotes is left alone. */
void config_text_plain(char *line);
