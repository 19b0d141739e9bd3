/* File names are bytes of someone else's choosing. */
#pragma once

#include <jansson.h>

/* A JSON string that is safe to print. Backslashes, control characters, marks that turn the
 * direction of text, and bytes that are not UTF-8 all become \xNN, so no two names look alike. */
json_t *name_to_json(const char *name);
