/* The formats that have a request on each line, in columns: plain, MSR Cambridge and SPC. */
#include <ctype.h>
#include <stdio.h>
#include <string.h>

#include "cli/replay/formats.h"
#include "common/units.h"
#include "common/words.h"

/* A header's word may belong to one format, because it implies a unit. */
static const struct {
    const char *word;
    enum column column;
    const struct format *only;
} header_words[] = {
    {"op", COLUMN_OP, NULL},
    {"opcode", COLUMN_OP, NULL},
    {"operation", COLUMN_OP, NULL},
    {"type", COLUMN_OP, NULL},
    {"rw", COLUMN_OP, NULL},
    {"offset", COLUMN_OFFSET, &plain_format},
    {"offset", COLUMN_OFFSET, &msr_format},
    {"lba", COLUMN_OFFSET, &spc_format},
    {"size", COLUMN_SIZE, NULL},
    {"length", COLUMN_SIZE, NULL},
    {"len", COLUMN_SIZE, NULL},
    {"bytes", COLUMN_SIZE, NULL},
    {"time", COLUMN_TIME, NULL},
    {"timestamp", COLUMN_TIME, NULL},
    {"time us", COLUMN_TIME, &plain_format},
    {"us", COLUMN_TIME, &plain_format},
    {"usec", COLUMN_TIME, &plain_format},
    {"microseconds", COLUMN_TIME, &plain_format},
    {"asu", COLUMN_DISK, &spc_format},
    {"disk number", COLUMN_DISK, &msr_format},
    {"disk", COLUMN_DISK, &msr_format},
    {"hostname", COLUMN_HOST, &msr_format},
    {"host", COLUMN_HOST, &msr_format},
};

static uint8_t find_column(const struct fields *header, const struct format *format,
                           enum column column)
{
    for (size_t i = 0; i < COUNT_OF(header_words); i++) {
        if (header_words[i].column != column ||
            (header_words[i].only && header_words[i].only != format))
            continue;
        for (uint8_t position = 0; position < header->count; position++) {
            if (same_word(header->text[position], header_words[i].word))
                return position;
        }
    }
    return NO_COLUMN;
}

bool header_fits(const struct fields *header, const struct format *format)
{
    if (!format->offset_unit_bytes)
        return false;
    uint32_t found = 0;
    for (enum column column = 0; column < COLUMN_COUNT; column++) {
        bool optional = format->positions[column] == NO_COLUMN ||
                        (format == &plain_format && column == COLUMN_TIME);
        bool present = find_column(header, format, column) != NO_COLUMN;
        if (!present && !optional)
            return false;
        found += present;
    }
    /* Further columns could name disks, or mean that the units are another format's. */
    return format != &plain_format || found == header->count;
}

void follow_header(struct parser *parser)
{
    for (enum column column = 0; column < COLUMN_COUNT; column++)
        parser->positions[column] = find_column(&parser->header, parser->format, column);
}

static const char *column_text(const struct parser *parser, enum column column)
{
    uint8_t position = parser->positions[column];
    return position == NO_COLUMN ? "" : parser->fields.text[position];
}

static int parse_disk(struct parser *parser, struct event *event, struct error *error)
{
    uint64_t number;
    if (parser->positions[COLUMN_DISK] == NO_COLUMN)
        return 0;
    int err = parse_bytes(column_text(parser, COLUMN_DISK), "disk number", 1, &number, error);
    if (err)
        return err;
    const char *host = column_text(parser, COLUMN_HOST);
    (void)snprintf(parser->disk, sizeof(parser->disk), "%.200s%s%llu", host, *host ? "_" : "asu",
                   (unsigned long long)number);
    for (char *letter = parser->disk; *letter; letter++)
        *letter = (char)tolower((unsigned char)*letter);
    event->disk = parser->disk;
    return 0;
}

static int parse_columns(struct parser *parser, struct event *event, struct error *error)
{
    const struct format *format = parser->format;
    const char *time = column_text(parser, COLUMN_TIME);
    if (!parse_op(column_text(parser, COLUMN_OP), &event->op))
        return refuse_field(column_text(parser, COLUMN_OP), "operation", "a read or a write",
                            error);
    if (format == &plain_format && event->op == TRACE_FLUSH && parser->fields.count == 1)
        return LINE_EVENT;

    int err = parse_bytes(column_text(parser, COLUMN_OFFSET), "offset", format->offset_unit_bytes,
                          &event->offset, error);
    if (!err)
        err = parse_bytes(column_text(parser, COLUMN_SIZE), "length", 1, &event->size_bytes, error);
    if (!err && (*time || format != &plain_format))
        err = parse_time(time, format->time_unit_us, &event->time_us, error);
    if (!err && format == &plain_format && parser->fields.count > 4)
        err = refuse_field(parser->fields.text[4], "fifth field", "expected", error);
    if (!err)
        err = parse_disk(parser, event, error);
    return err ? err : LINE_EVENT;
}

static bool is_op(const char *text)
{
    enum trace_op op;
    return parse_op(text, &op);
}

static bool is_number(const char *text)
{
    long double number;
    return field_real(text, &number);
}

static bool recognise_plain(const struct parser *parser)
{
    const char *const *text = parser->fields.text;
    return is_op(text[0]) && !is_op(text[1]);
}

static bool recognise_msr(const struct parser *parser)
{
    const char *const *text = parser->fields.text;
    return is_op(text[3]) && parser->fields.count >= 6 && is_number(text[2]) && !is_number(text[1]);
}

static bool recognise_spc(const struct parser *parser)
{
    const char *const *text = parser->fields.text;
    return is_op(text[3]) && is_number(text[0]) && is_number(text[1]);
}

const struct format plain_format = {
    .name = "plain",
    .layout = "R|W OFFSET LENGTH [MICROSECONDS]",
    .separators = " ,;|",
    .recognise = recognise_plain,
    .parse = parse_columns,
    .positions = {0, 1, 2, 3, NO_COLUMN, NO_COLUMN},
    .offset_unit_bytes = 1,
    .time_unit_us = 1,
};

const struct format msr_format = {
    .name = "MSR",
    .layout = "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime",
    .separators = ",;\t| ",
    .recognise = recognise_msr,
    .parse = parse_columns,
    .positions = {3, 4, 5, 0, 2, 1},
    .offset_unit_bytes = 1,
    .time_unit_us = 0.1L,
};

const struct format spc_format = {
    .name = "SPC",
    .layout = "ASU,LBA,Size,Opcode,Timestamp",
    .separators = ",;\t| ",
    .recognise = recognise_spc,
    .parse = parse_columns,
    .positions = {3, 1, 2, 4, 0, NO_COLUMN},
    .offset_unit_bytes = SECTOR_BYTES,
    .time_unit_us = 1e6L,
};
