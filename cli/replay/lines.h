/* Reads a text file or a pipe line by line, as people's tools save it: with LF, CRLF or CR, with or
 * without a byte-order mark, in UTF-16 or any superset of ASCII.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "common/error.h"

enum {
    MAX_LINE_BYTES = 4096
};

enum encoding {
    ENCODING_BYTES,
    ENCODING_UTF16_LITTLE,
    ENCODING_UTF16_BIG,
};

struct lines {
    const char *name; /* for messages */
    int fd;
    int read_errno;
    enum encoding encoding;
    bool after_return;
    uint64_t number;     /* of the line in `text`, from 1 */
    uint64_t size_bytes; /* 0 for a pipe */
    uint64_t done_bytes;
    uint32_t next;
    uint32_t end;
    char text[MAX_LINE_BYTES];
    uint8_t buffer[1 << 16];
};

/* "-" is standard input. Refuses a compressed or binary file, saying how to convert it. */
int lines_open(struct lines *lines, const char *path, struct error *error);
void lines_close(struct lines *lines);
/* Returns 1 with the next line in `text`, 0 at the end, or a negative errno. */
int lines_next(struct lines *lines, struct error *error);
