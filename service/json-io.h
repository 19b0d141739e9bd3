/* JSON objects of bounded size, as whole files and as lines on a socket. */
#pragma once

#include "service/json.h"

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
