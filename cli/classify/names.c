#include "cli/classify/names.h"

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static bool is_harmless(uint32_t point)
{
    static const uint32_t refused[][2] = {
        {0x00, 0x1f},     {'\\', '\\'},     {0x7f, 0x9f},           {0x2028, 0x202e},
        {0x2066, 0x2069}, {0xd800, 0xdfff}, {0x110000, UINT32_MAX},
    };
    for (size_t i = 0; i < sizeof(refused) / sizeof(refused[0]); i++) {
        if (point >= refused[i][0] && point <= refused[i][1])
            return false;
    }
    return true;
}

/* The length of the harmless character at `text`, or 0. */
static size_t harmless_bytes(const uint8_t *text)
{
    static const uint32_t smallest[] = {[2] = 0x80, [3] = 0x800, [4] = 0x10000};
    if (text[0] < 0x80)
        return is_harmless(text[0]);
    if (text[0] < 0xc0 || text[0] >= 0xf8)
        return 0;

    size_t length = text[0] < 0xe0 ? 2 : text[0] < 0xf0 ? 3 : 4;
    uint32_t point = text[0] & (0x7fU >> length);
    for (size_t i = 1; i < length; i++) {
        if ((text[i] & 0xc0) != 0x80)
            return 0;
        point = point << 6 | (text[i] & 0x3fU);
    }
    return point >= smallest[length] && is_harmless(point) ? length : 0;
}

json_t *name_to_json(const char *name)
{
    const size_t escape_bytes = strlen("\\xNN");
    char *text = malloc(escape_bytes * strlen(name) + 1);
    if (!text)
        return NULL;

    size_t used = 0;
    for (const uint8_t *at = (const uint8_t *)name; *at;) {
        size_t length = harmless_bytes(at);
        if (length > 0) {
            memcpy(text + used, at, length);
            used += length;
            at += length;
        } else {
            used += (size_t)snprintf(text + used, escape_bytes + 1, "\\x%02x", *at++);
        }
    }
    json_t *string = json_stringn(text, used);
    free(text);
    return string;
}
