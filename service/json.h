/* Building and reading JSON values without a check at every step. */
#pragma once

#include <jansson.h>
#include <stdbool.h>
#include <stdint.h>

#include "redundancy/array-setup.h"

static inline void json_release_at_scope_end(json_t *const *value)
{
    json_decref(*value);
}

/* Declares `name`, whose reference is dropped when the enclosing block ends. */
#define JSON_SCOPE(name) json_t *name __attribute__((cleanup(json_release_at_scope_end)))

/* A string for people to read. Bytes that are not UTF-8 become U+FFFD. NULL gives null. */
json_t *json_text(const char *text);

/* The setters take over `value`, and do nothing if memory has run out. */

void json_put(json_t *object, const char *key, json_t *value);
void json_put_u64(json_t *object, const char *key, uint64_t value);
void json_put_bool(json_t *object, const char *key, bool value);
/* As json_text(). */
void json_put_text(json_t *object, const char *key, const char *text);
/* Appends [first, second]. */
void json_add_pair(json_t *array, uint64_t first, uint64_t second);

/* These give 0 and "" for a key that is absent or of another type. */
uint64_t json_u64_at(const json_t *object, const char *key);
const char *json_text_at(const json_t *object, const char *key);

/* An array of strings as a set. */
bool json_set_has(const json_t *array, const char *text);
void json_set_add(json_t *array, const char *text);
void json_set_remove(json_t *array, const char *text);

/* The member of that name, which is made empty first unless it has the type. */
json_t *json_array_at(json_t *object, const char *key);
json_t *json_object_at(json_t *object, const char *key);

struct uuid_string {
    char text[37];
};
struct uuid_string uuid_string(const struct uuid *uuid);
