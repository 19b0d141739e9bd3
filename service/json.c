#include "service/json.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/units.h"

/* The length of the valid UTF-8 character that starts the text, or 0. */
static size_t character_bytes(const unsigned char *text)
{
    static const uint32_t lowest[] = {0, 0, 0x80, 0x800, 0x10000};

    if (text[0] < 0x80)
        return 1;
    if (text[0] < 0xc0 || text[0] > 0xf4)
        return 0;
    size_t length = text[0] >= 0xf0 ? 4 : text[0] >= 0xe0 ? 3 : 2;
    uint32_t code = text[0] & (0x7fU >> length);
    for (size_t i = 1; i < length; i++) {
        if ((text[i] & 0xc0) != 0x80)
            return 0;
        code = code << 6 | (text[i] & 0x3fU);
    }
    bool surrogate = code >= 0xd800 && code <= 0xdfff;
    return code < lowest[length] || code > 0x10ffff || surrogate ? 0 : length;
}

json_t *json_text(const char *text)
{
    static const char replacement[] = "\xef\xbf\xbd";

    if (!text)
        return json_null();
    json_t *string = json_string(text);
    if (string)
        return string;

    char *mended = malloc(strlen(text) * strlen(replacement) + 1);
    if (!mended)
        return NULL;
    char *end = mended;
    while (*text) {
        size_t length = character_bytes((const unsigned char *)text);
        end = length ? mempcpy(end, text, length) : stpcpy(end, replacement);
        text += length ? length : 1;
    }
    string = json_stringn(mended, (size_t)(end - mended));
    free(mended);
    return string;
}

static json_t *json_u64(uint64_t value)
{
    return json_integer((json_int_t)min_u64(value, INT64_MAX));
}

void json_put(json_t *object, const char *key, json_t *value)
{
    json_object_set_new(object, key, value);
}

void json_put_u64(json_t *object, const char *key, uint64_t value)
{
    json_put(object, key, json_u64(value));
}

void json_put_bool(json_t *object, const char *key, bool value)
{
    json_put(object, key, json_boolean(value));
}

void json_put_text(json_t *object, const char *key, const char *text)
{
    json_put(object, key, json_text(text));
}

void json_add_pair(json_t *array, uint64_t first, uint64_t second)
{
    json_array_append_new(array, json_pack("[oo]", json_u64(first), json_u64(second)));
}

uint64_t json_u64_at(const json_t *object, const char *key)
{
    json_int_t value = json_integer_value(json_object_get(object, key));
    return value > 0 ? (uint64_t)value : 0;
}

const char *json_text_at(const json_t *object, const char *key)
{
    const char *text = json_string_value(json_object_get(object, key));
    return text ? text : "";
}

/* Gives the size of the array if the text is not in it. */
static size_t set_position(const json_t *array, const char *text)
{
    JSON_SCOPE(wanted) = json_text(text);
    size_t i = 0;
    while (i < json_array_size(array) && !json_equal(json_array_get(array, i), wanted))
        i++;
    return i;
}

bool json_set_has(const json_t *array, const char *text)
{
    return set_position(array, text) < json_array_size(array);
}

void json_set_add(json_t *array, const char *text)
{
    if (!json_set_has(array, text))
        json_array_append_new(array, json_text(text));
}

void json_set_remove(json_t *array, const char *text)
{
    json_array_remove(array, set_position(array, text));
}

json_t *json_array_at(json_t *object, const char *key)
{
    if (!json_is_array(json_object_get(object, key)))
        json_put(object, key, json_array());
    return json_object_get(object, key);
}

json_t *json_object_at(json_t *object, const char *key)
{
    if (!json_is_object(json_object_get(object, key)))
        json_put(object, key, json_object());
    return json_object_get(object, key);
}

struct uuid_string uuid_string(const struct uuid *uuid)
{
    struct uuid_string string;
    char *at = string.text;
    for (size_t i = 0; i < sizeof(uuid->bytes); i++) {
        bool dash = i == 4 || i == 6 || i == 8 || i == 10;
        at += sprintf(at, "%s%02x", dash ? "-" : "", uuid->bytes[i]);
    }
    return string;
}
