/* A status as one screen for people. */
#pragma once

#include <jansson.h>
#include <stdbool.h>

/* Unless `all` is set, long lists are cut short, with what needs attention first. */
void screen_print(const json_t *status, bool all);

/* The state, the array and the uptime, on one line. */
void screen_print_heading(const json_t *status);
