#include "service/json-io.h"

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

enum {
    FILE_LIMIT_BYTES = 16 << 20,
    FIRST_LINE_BYTES = 4096,
};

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
