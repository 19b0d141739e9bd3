#include "common/size.h"

#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

#include "common/units.h"

static const char unit_letters[] = "KMGTPE";

static int parse_unit(const char *text, uint64_t *unit_bytes)
{
    *unit_bytes = 1;
    if (!*text || !strcasecmp(text, "B"))
        return 0;

    const char *letter = strchr(unit_letters, toupper((unsigned char)*text++));
    if (!letter || (*text && strcasecmp(text, "iB") != 0 && strcasecmp(text, "B") != 0))
        return -EINVAL;
    *unit_bytes = KIB << (10 * (letter - unit_letters));
    return 0;
}

/* Works from the last digit to the first, so that any number of digits is exact. */
static uint64_t fraction_of(uint64_t unit_bytes, const char *digits, size_t count)
{
    uint64_t bytes = 0;
    while (count--)
        bytes = (bytes + (uint64_t)(digits[count] - '0') * unit_bytes) / 10;
    return bytes;
}

int size_parse(const char *text, uint64_t *size_bytes)
{
    static const char digits[] = "0123456789";
    size_t whole_digits = strspn(text, digits);
    const char *fraction = text + whole_digits;
    bool has_point = *fraction == '.';
    fraction += has_point;
    size_t fraction_digits = strspn(fraction, digits);
    const char *unit = fraction + fraction_digits;
    uint64_t unit_bytes;

    if (!whole_digits || parse_unit(unit + strspn(unit, " "), &unit_bytes))
        return -EINVAL;
    if (has_point && (!fraction_digits || unit_bytes == 1))
        return -EINVAL;

    uint64_t value = 0;
    for (size_t i = 0; i < whole_digits; i++) {
        if (__builtin_mul_overflow(value, 10, &value) ||
            __builtin_add_overflow(value, text[i] - '0', &value))
            return -ERANGE;
    }
    /* File offsets and NBD sizes are signed. */
    if (__builtin_mul_overflow(value, unit_bytes, &value) || value > INT64_MAX)
        return -ERANGE;
    *size_bytes = value + fraction_of(unit_bytes, fraction, fraction_digits);
    return 0;
}

struct size_text size_format(uint64_t size_bytes)
{
    struct size_text out;
    if (size_bytes < KIB) {
        (void)snprintf(out.text, sizeof(out.text), "%" PRIu64 " B", size_bytes);
        return out;
    }

    const char *letter = unit_letters;
    double value = (double)size_bytes / 1024;
    for (; value >= 1023.5; letter++)
        value /= 1024;

    uint32_t tenths = (uint32_t)(value * 10 + 0.5);
    if (tenths % 10 == 0 || tenths >= 1000)
        (void)snprintf(out.text, sizeof(out.text), "%u %ciB", (uint32_t)(value + 0.5), *letter);
    else
        (void)snprintf(out.text, sizeof(out.text), "%u.%u %ciB", tenths / 10, tenths % 10, *letter);
    return out;
}
