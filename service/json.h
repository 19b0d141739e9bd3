/* JSON as the service keeps and sends it: whole files, bounded lines on a socket, plain values. */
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

/* Values. The setters take over `value`, and do nothing if memory has run out. */

void json_put(json_t *object, const char *key, json_t *value);
void json_put_u64(json_t *object, const char *key, uint64_t value);
void json_put_bool(json_t *object, const char *key, bool value);
/* As control_text(). */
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

/* Files */

/* Returns -EBADMSG unless it is a regular file of bounded size that holds an object. */
int json_file_load(int directory_fd, const char *name, json_t **object);
/* Atomic, and durable on return. The file gets mode 0600. */
int json_file_save(int directory_fd, const char *name, const json_t *object);

/* Lines */

/* Starts as zero but for the first two fields. */
struct line_reader {
    int fd;
    size_t limit_bytes;
    char *bytes;
    size_t capacity_bytes;
    size_t used_bytes;
    size_t searched_bytes;
};

/* Returns -EINPROGRESS after `timeout_ms` of silence or a signal, -ECONNRESET at the end of the
 * stream, -EMSGSIZE for a line over the limit, and -EBADMSG for a line that is no JSON object. */
int line_read(struct line_reader *reader, int timeout_ms, json_t **object);
void line_reader_free(struct line_reader *reader);
/* Returns -EMSGSIZE, and sends nothing, if the line would be over the limit. */
int line_write(int fd, const json_t *object, size_t limit_bytes);
