/* Output for people and for scripts. Nothing here lets a user's text steer a terminal. */
#pragma once

#include <jansson.h>
#include <stdbool.h>
#include <stdint.h>

#include "common/string-list.h"

struct short_text {
    char text[40];
};

/* For example "45 s" or "2 h 5 min". */
struct short_text duration_text(uint64_t duration_s);
/* For example "85 us" or "1.2 ms". */
struct short_text latency_text(uint64_t latency_ns);
/* For example "93.5%"; "-" if `whole` is 0. */
struct short_text percent_text(uint64_t part, uint64_t whole);

static inline const char *plural(uint64_t count)
{
    return count == 1 ? "" : "s";
}

/* What people call the export with the empty name. */
static inline const char *volume_label(const char *name)
{
    return *name ? name : "(default)";
}

/* "metadata", "dirty", "hot" or "cold". */
const char *class_name(size_t data_class);

/* Prints one line on standard output, with control characters escaped. */
void say(const char *format, ...) __attribute__((format(printf, 1, 2)));
/* Prints the words as a shell would need them. */
void say_command(const struct string_list *words);
void say_json(const json_t *value);

/* Columns that are as wide as their widest cell. It starts as zero but for `alignment`. */
struct table {
    const char *alignment; /* 'l' or 'r' for each column */
    struct string_list cells;
};
/* Adds cells, which the format parts with tabs. Only a row's last cell may itself hold one. */
void table_add(struct table *table, const char *format, ...) __attribute__((format(printf, 2, 3)));
/* Prints it, and frees its cells. */
void table_print(struct table *table);
