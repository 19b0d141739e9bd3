/* Turns the lines of a trace into events. The format is recognised from the first request, or from
 * a header; every later line must be of the same one.
 */
#pragma once

#include "cli/replay/fields.h"

enum trace_op {
    TRACE_READ,
    TRACE_WRITE,
    TRACE_TRIM,
    TRACE_FLUSH,
};

struct event {
    enum trace_op op;
    bool flush_before;
    bool flush_after;
    /* A format may tell of each request several times. Only the trace's highest rank counts. */
    uint32_t rank;
    uint64_t offset;
    uint64_t size_bytes;
    long double time_us;
    const char *disk; /* valid until the next line */
};

enum column {
    COLUMN_OP,
    COLUMN_OFFSET,
    COLUMN_SIZE,
    COLUMN_TIME,
    COLUMN_DISK,
    COLUMN_HOST,
    COLUMN_COUNT,
};

enum {
    NO_COLUMN = MAX_FIELDS - 1, /* as the position of a column that is not there */
};

struct parser;

/* What a line comes to. Anything else is a negative errno. */
enum {
    LINE_IDLE,
    LINE_EVENT,
};

struct format {
    const char *name;
    const char *layout; /* of a line, for messages */
    const char *separators;
    /* Whether the line is of this format, though it may be wrong in detail. */
    bool (*recognise)(const struct parser *parser);
    int (*parse)(struct parser *parser, struct event *event, struct error *error);
    /* For formats with columns: */
    uint8_t positions[COLUMN_COUNT];
    uint32_t offset_unit_bytes;
    long double time_unit_us;
};

struct parser {
    const struct format *format; /* NULL until it is known */
    char separator;
    uint8_t positions[COLUMN_COUNT];
    struct fields fields;
    struct fields header; /* the last line before the first request */
    uint32_t preamble_lines;
    long double waited_us;
    char disk[MAX_LINE_BYTES];
};

/* The error names the cause, but not the line. `parser` starts as zero. */
int parser_feed(struct parser *parser, const char *line, struct event *event, struct error *error);

/* For the formats */

extern const struct format plain_format, msr_format, spc_format, fio_format, blkparse_format;

bool parse_op(const char *text, enum trace_op *op);
/* Gives the field, which is in units of `unit_bytes`, in bytes. */
int parse_bytes(const char *text, const char *what, uint64_t unit_bytes, uint64_t *bytes,
                struct error *error);
int parse_time(const char *text, long double unit_us, long double *time_us, struct error *error);
/* Says that the field is not what it should be. */
int refuse_field(const char *text, const char *what, const char *expected, struct error *error);
/* Moves the columns to where the header has them. */
void follow_header(struct parser *parser);
/* Whether the header names the columns that this format needs, and none of another. */
bool header_fits(const struct fields *header, const struct format *format);
