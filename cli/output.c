#include "cli/output.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/units.h"

enum {
    MAX_COLUMNS = 16
};

struct short_text duration_text(uint64_t duration_s)
{
    struct short_text out;
    uint64_t minutes = duration_s / 60;
    uint64_t hours = minutes / 60;
    if (duration_s < 120)
        (void)snprintf(out.text, sizeof(out.text), "%" PRIu64 " s", duration_s);
    else if (hours == 0)
        (void)snprintf(out.text, sizeof(out.text), "%" PRIu64 " min", minutes);
    else if (hours < 48)
        (void)snprintf(out.text, sizeof(out.text), "%" PRIu64 " h %" PRIu64 " min", hours,
                       minutes % 60);
    else
        (void)snprintf(out.text, sizeof(out.text), "%" PRIu64 " days", hours / 24);
    return out;
}

struct short_text latency_text(uint64_t latency_ns)
{
    struct short_text out = {"-"};
    if (latency_ns >= NS_PER_S)
        (void)snprintf(out.text, sizeof(out.text), "%.1f s", (double)latency_ns / NS_PER_S);
    else if (latency_ns >= NS_PER_MS)
        (void)snprintf(out.text, sizeof(out.text), "%.1f ms", (double)latency_ns / NS_PER_MS);
    else if (latency_ns)
        (void)snprintf(out.text, sizeof(out.text), "%" PRIu64 " us",
                       divide_up(latency_ns, NS_PER_US));
    return out;
}

struct short_text percent_text(uint64_t part, uint64_t whole)
{
    struct short_text out = {"-"};
    if (whole)
        (void)snprintf(out.text, sizeof(out.text), "%.1f%%", 100 * (double)part / (double)whole);
    return out;
}

const char *class_name(size_t data_class)
{
    static const char *const names[] = {"metadata", "dirty", "hot", "cold"};
    return data_class < COUNT_OF(names) ? names[data_class] : "unknown";
}

static void put_plain(const char *text)
{
    for (const unsigned char *c = (const unsigned char *)text; *c; c++) {
        if (*c < 0x20 || *c == 0x7f)
            printf("\\x%02x", *c);
        else
            putchar(*c);
    }
}

void say(const char *format, ...)
{
    char *line;
    va_list arguments;
    va_start(arguments, format);
    int length = vasprintf(&line, format, arguments);
    va_end(arguments);
    if (length < 0)
        return;
    put_plain(line);
    putchar('\n');
    free(line);
}

static void put_shell_word(const char *word)
{
    static const char safe[] =
        "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789%+,-./:=@_";
    if (*word && !word[strspn(word, safe)]) {
        put_plain(word);
        return;
    }
    putchar('\'');
    for (const char *c = word; *c; c++)
        put_plain(*c == '\'' ? "'\\''" : (char[]){*c, '\0'});
    putchar('\'');
}

void say_command(const struct string_list *words)
{
    for (uint32_t i = 0; i < words->count; i++) {
        if (i)
            putchar(' ');
        put_shell_word(words->items[i]);
    }
    putchar('\n');
}

void say_json(const json_t *value)
{
    (void)json_dumpf(value, stdout, JSON_INDENT(2) | JSON_REAL_PRECISION(12));
    putchar('\n');
}

void table_add(struct table *table, const char *format, ...)
{
    char *text;
    va_list arguments;
    va_start(arguments, format);
    int length = vasprintf(&text, format, arguments);
    va_end(arguments);
    if (length < 0)
        return;

    size_t columns = strlen(table->alignment);
    for (char *rest = text; rest;) {
        bool last = table->cells.count % columns == columns - 1;
        (void)string_list_add(&table->cells, strsep(&rest, last ? "" : "\t"));
    }
    free(text);
}

void table_print(struct table *table)
{
    size_t columns = strlen(table->alignment);
    size_t widths[MAX_COLUMNS] = {0};
    for (uint32_t i = 0; i < table->cells.count; i++)
        widths[i % columns] = max_u64(widths[i % columns], strlen(table->cells.items[i]));

    /* Spaces are owed until something follows them, so that no line ends with any. */
    size_t owed = 0;
    for (uint32_t i = 0; i < table->cells.count; i++) {
        const char *cell = table->cells.items[i];
        size_t column = i % columns;
        size_t padding = widths[column] - strlen(cell);
        bool right = table->alignment[column] == 'r';
        owed += right ? padding : 0;
        if (*cell) {
            printf("%*s", (int)owed, "");
            put_plain(cell);
            owed = 0;
        }
        owed += 2 + (right ? 0 : padding);
        if (column == columns - 1) {
            putchar('\n');
            owed = 0;
        }
    }
    string_list_free(&table->cells);
}
