#include "cli/replay/fields.h"

#include <ctype.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#define NO_BREAK_SPACE "\xc2\xa0"

static size_t blank_bytes(const char *at, char separator)
{
    if ((*at == ' ' || *at == '\t') && (separator == ' ' || *at != separator))
        return 1;
    return at[0] == NO_BREAK_SPACE[0] && at[1] == NO_BREAK_SPACE[1] ? 2 : 0;
}

/* Copies one field to `*to`, and returns where it ended. */
static const char *copy_field(const char *at, char **to, char separator)
{
    char *kept_end = *to;
    char *next = *to;
    for (bool quoted = false; *at; at++) {
        size_t blank = blank_bytes(at, separator);
        if (!quoted && (separator == ' ' ? blank > 0 : *at == separator))
            break;
        if (*at == '"') {
            quoted = !quoted;
        } else if (blank) {
            *next++ = ' ';
            at += blank - 1;
        } else {
            *next++ = *at;
            kept_end = next;
        }
    }
    *kept_end = '\0';
    *to = kept_end + 1;
    return at;
}

bool begins_comment(const char *text)
{
    if (*text != '#')
        return false;
    size_t length = strspn(text + 1, "ABCDEFGHIJKLMNOPQRSTUVWXYZ/0");
    bool ends_as_error = text[1 + length] == '!' || text[1 + length] == '?';
    return !(length > 0 && ends_as_error) && strncmp(text, "#N/A", strlen("#N/A")) != 0;
}

void fields_split(struct fields *fields, const char *line, char separator)
{
    char *to = fields->storage;
    fields->count = 0;
    for (uint32_t i = 0; i < MAX_FIELDS; i++) {
        while (blank_bytes(line, separator))
            line += blank_bytes(line, separator);
        fields->text[i] = "";
        if (!*line || begins_comment(line))
            continue;

        fields->text[i] = to;
        line = copy_field(line, &to, separator);
        if (*line == separator)
            line++;
        if (*fields->text[i])
            fields->count = i + 1;
    }
}

bool field_integer(const char *text, uint64_t *value)
{
    if (!isdigit((unsigned char)*text))
        return false;
    for (*value = 0; isdigit((unsigned char)*text); text++) {
        if (__builtin_mul_overflow(*value, 10U, value) ||
            __builtin_add_overflow(*value, (unsigned)(*text - '0'), value))
            return false;
    }
    /* Three zeros could as well be thousands. */
    return !*text || !strcmp(text, ".0") || !strcmp(text, ".00");
}

bool field_real(const char *text, long double *value)
{
    uint64_t whole;
    if (field_integer(text, &whole)) {
        *value = (long double)whole;
        return true;
    }

    char copy[64];
    size_t length = strspn(text, "0123456789.,eE+-");
    if (text[length] || length >= sizeof(copy) || *text == '-')
        return false;
    memcpy(copy, text, length + 1);
    char *comma = strchr(copy, ',');
    if (comma)
        *comma = '.';
    char *end;
    *value = strtold(copy, &end);
    return end > copy && !*end && isfinite(*value);
}
