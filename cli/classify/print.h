/* Shows the result of `larder classify` to a person. */
#pragma once

#include <jansson.h>

/* `result` is what --json would print. A dry run also lists every range. */
void classify_print(const json_t *result);
