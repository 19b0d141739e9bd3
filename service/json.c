#include "service/json.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/units.h"
#include "service/control.h"

enum {
    FILE_LIMIT_BYTES = 16 << 20,
    FIRST_LINE_BYTES = 4096,
};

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

json_t *control_text(const char *text)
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
    json_put(object, key, control_text(text));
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
    JSON_SCOPE(wanted) = control_text(text);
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
        json_array_append_new(array, control_text(text));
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

static int parse_object(const char *bytes, size_t size_bytes, json_t **object)
{
    json_t *value = json_loadb(bytes, size_bytes, 0, NULL);
    if (!json_is_object(value)) {
        json_decref(value);
        return -EBADMSG;
    }
    *object = value;
    return 0;
}

static int load_open_file(int fd, json_t **object)
{
    struct stat status;
    if (fstat(fd, &status))
        return -errno;
    if (!S_ISREG(status.st_mode) || !status.st_size || status.st_size > FILE_LIMIT_BYTES)
        return -EBADMSG;

    char *bytes = malloc((size_t)status.st_size);
    if (!bytes)
        return -ENOMEM;
    ssize_t got = read(fd, bytes, (size_t)status.st_size);
    int err = got < 0 ? -errno : parse_object(bytes, (size_t)got, object);
    free(bytes);
    return err;
}

int json_file_load(int directory_fd, const char *name, json_t **object)
{
    int fd = openat(directory_fd, name, O_RDONLY | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK);
    if (fd < 0)
        return -errno;
    int err = load_open_file(fd, object);
    close(fd);
    return err;
}

/* Gives the object and a newline, in memory that the caller frees. */
static char *print_line(const json_t *object, size_t flags, size_t *size_bytes)
{
    char *text = json_dumps(object, flags);
    if (!text)
        return NULL;
    *size_bytes = strlen(text) + 1;
    text[*size_bytes - 1] = '\n';
    return text;
}

static int write_all(int fd, const char *bytes, size_t size_bytes, bool is_socket)
{
    while (size_bytes) {
        ssize_t done =
            is_socket ? send(fd, bytes, size_bytes, MSG_NOSIGNAL) : write(fd, bytes, size_bytes);
        if (done < 0 && errno == EINTR)
            continue;
        if (done < 0)
            return -errno;
        bytes += done;
        size_bytes -= (size_t)done;
    }
    return 0;
}

static int write_new_file(int directory_fd, const char *name, const json_t *object)
{
    unlinkat(directory_fd, name, 0);
    int fd = openat(directory_fd, name, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    if (fd < 0)
        return -errno;

    size_t size_bytes;
    char *text = print_line(object, JSON_INDENT(1), &size_bytes);
    int err = text ? write_all(fd, text, size_bytes, false) : -ENOMEM;
    if (!err && fsync(fd))
        err = -errno;
    free(text);
    close(fd);
    return err;
}

int json_file_save(int directory_fd, const char *name, const json_t *object)
{
    char draft[NAME_MAX];
    (void)snprintf(draft, sizeof(draft), "%s.new", name);

    int err = write_new_file(directory_fd, draft, object);
    if (!err && renameat(directory_fd, draft, directory_fd, name))
        err = -errno;
    if (err) {
        unlinkat(directory_fd, draft, 0);
        return err;
    }
    return fsync(directory_fd) ? -errno : 0;
}

static int make_room(struct line_reader *reader)
{
    if (reader->used_bytes < reader->capacity_bytes)
        return 0;
    if (reader->capacity_bytes >= reader->limit_bytes)
        return -EMSGSIZE;

    size_t capacity_bytes =
        min_u64(max_u64(2 * reader->capacity_bytes, FIRST_LINE_BYTES), reader->limit_bytes);
    char *bytes = realloc(reader->bytes, capacity_bytes);
    if (!bytes)
        return -ENOMEM;
    reader->bytes = bytes;
    reader->capacity_bytes = capacity_bytes;
    return 0;
}

static int read_more(struct line_reader *reader, int timeout_ms)
{
    int err = make_room(reader);
    if (err)
        return err;

    struct pollfd readable = {.fd = reader->fd, .events = POLLIN};
    if (poll(&readable, 1, timeout_ms) <= 0)
        return -EINPROGRESS;
    ssize_t got = read(reader->fd, reader->bytes + reader->used_bytes,
                       reader->capacity_bytes - reader->used_bytes);
    if (got <= 0)
        return got < 0 && errno == EINTR ? -EINPROGRESS : -ECONNRESET;
    reader->used_bytes += (size_t)got;
    return 0;
}

static char *find_newline(struct line_reader *reader)
{
    size_t from = reader->searched_bytes;
    reader->searched_bytes = reader->used_bytes;
    return from < reader->used_bytes ? memchr(reader->bytes + from, '\n', reader->used_bytes - from)
                                     : NULL;
}

int line_read(struct line_reader *reader, int timeout_ms, json_t **object)
{
    char *newline;
    while (!(newline = find_newline(reader))) {
        int err = read_more(reader, timeout_ms);
        if (err)
            return err;
    }

    size_t line_bytes = (size_t)(newline + 1 - reader->bytes);
    int err = parse_object(reader->bytes, line_bytes, object);
    reader->used_bytes -= line_bytes;
    reader->searched_bytes = 0;
    memmove(reader->bytes, newline + 1, reader->used_bytes);
    return err;
}

void line_reader_free(struct line_reader *reader)
{
    free(reader->bytes);
    *reader = (struct line_reader){.fd = reader->fd, .limit_bytes = reader->limit_bytes};
}

int line_write(int fd, const json_t *object, size_t limit_bytes)
{
    size_t size_bytes;
    char *text = print_line(object, JSON_COMPACT, &size_bytes);
    if (!text)
        return -ENOMEM;
    int err = size_bytes > limit_bytes ? -EMSGSIZE : write_all(fd, text, size_bytes, true);
    free(text);
    return err;
}
