/* Splits a line of a trace into fields, and reads the numbers in them. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "cli/replay/lines.h"

enum {
    MAX_FIELDS = 24
};

struct fields {
    uint32_t count;               /* without empty fields at the end */
    const char *text[MAX_FIELDS]; /* "" from `count` on */
    char storage[MAX_LINE_BYTES];
};

/* Fields are parted by `separator`, or by runs of blanks if that is ' '. Quotes and blanks around a
 * field are dropped, and so is a comment that begins with '#'. */
void fields_split(struct fields *fields, const char *line, char separator);

/* A '#' begins a comment, but not in a spreadsheet's #VALUE! or #N/A. */
bool begins_comment(const char *text);

/* Decimal digits only, but for a fraction of zeros. */
bool field_integer(const char *text, uint64_t *value);
/* May have a fraction, after a point or a comma, and an exponent. */
bool field_real(const char *text, long double *value);
