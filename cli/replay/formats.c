#include "cli/replay/formats.h"

#include <errno.h>
#include <string.h>
#include <strings.h>

#include "common/units.h"

enum {
    MAX_PREAMBLE_LINES = 20
};

static const struct format *const formats[] = {
    &blkparse_format, &fio_format, &msr_format, &spc_format, &plain_format,
};

static const struct {
    const char *word;
    enum trace_op op;
} op_words[] = {
    {"r", TRACE_READ},       {"w", TRACE_WRITE},        {"read", TRACE_READ},
    {"write", TRACE_WRITE},  {"t", TRACE_TRIM},         {"trim", TRACE_TRIM},
    {"discard", TRACE_TRIM}, {"f", TRACE_FLUSH},        {"flush", TRACE_FLUSH},
    {"sync", TRACE_FLUSH},   {"datasync", TRACE_FLUSH},
};

bool parse_op(const char *text, enum trace_op *op)
{
    for (size_t i = 0; i < COUNT_OF(op_words); i++) {
        if (strcasecmp(text, op_words[i].word) == 0) {
            *op = op_words[i].op;
            return true;
        }
    }
    return false;
}

int refuse_field(const char *text, const char *what, const char *expected, struct error *error)
{
    if (!*text)
        return error_set(error, EINVAL, "the %s is missing", what);
    return error_set(error, EINVAL, "the %s \"%.40s\" is not %s", what, text, expected);
}

int parse_bytes(const char *text, const char *what, uint64_t unit_bytes, uint64_t *bytes,
                struct error *error)
{
    if (!field_integer(text, bytes) || __builtin_mul_overflow(*bytes, unit_bytes, bytes))
        return refuse_field(text, what, "a whole number within range", error);
    return 0;
}

int parse_time(const char *text, long double unit_us, long double *time_us, struct error *error)
{
    if (!field_real(text, time_us))
        return refuse_field(text, "time", "a number", error);
    *time_us *= unit_us;
    return 0;
}

static bool adopt(struct parser *parser, const struct format *format, char separator)
{
    parser->format = format;
    parser->separator = separator;
    memcpy(parser->positions, format->positions, sizeof(parser->positions));
    return true;
}

static bool adopt_by_header(struct parser *parser, const char *line)
{
    for (size_t i = 0; i < COUNT_OF(formats); i++) {
        for (const char *separator = formats[i]->separators; *separator; separator++) {
            fields_split(&parser->header, line, *separator);
            if (!header_fits(&parser->header, formats[i]))
                continue;
            adopt(parser, formats[i], *separator);
            follow_header(parser);
            return true;
        }
    }
    parser->header.count = 0;
    return false;
}

static bool adopt_by_request(struct parser *parser, const char *line)
{
    for (size_t i = 0; i < COUNT_OF(formats); i++) {
        for (const char *separator = formats[i]->separators; *separator; separator++) {
            fields_split(&parser->fields, line, *separator);
            if (formats[i]->recognise(parser))
                return adopt(parser, formats[i], *separator);
        }
    }
    return false;
}

/* A title, or a header of unknown words. A damaged request has more numbers than those do. */
static bool is_prose(struct parser *parser, const char *line)
{
    for (const char *separator = " ,;|"; *separator; separator++) {
        fields_split(&parser->fields, line, *separator);
        uint32_t numbers = 0;
        long double number;
        for (uint32_t i = 0; i < parser->fields.count; i++)
            numbers += field_real(parser->fields.text[i], &number);
        bool leading_number = *separator != ' ' && field_real(parser->fields.text[0], &number);
        if (numbers >= 2 || leading_number)
            return false;
    }
    return true;
}

static bool repeats_header(const struct parser *parser)
{
    if (parser->fields.count != parser->header.count)
        return false;
    for (uint32_t i = 0; i < parser->fields.count; i++) {
        if (strcmp(parser->fields.text[i], parser->header.text[i]) != 0)
            return false;
    }
    return true;
}

int parser_feed(struct parser *parser, const char *line, struct event *event, struct error *error)
{
    const char *start = line + strspn(line, " \t");
    if (!*start || begins_comment(start))
        return LINE_IDLE;

    if (!parser->format && !adopt_by_request(parser, line)) {
        if (adopt_by_header(parser, line))
            return LINE_IDLE;
        if (is_prose(parser, line) && ++parser->preamble_lines <= MAX_PREAMBLE_LINES)
            return LINE_IDLE;
        return error_set(error, EINVAL,
                         "\"%.60s\" is not a request in a plain, MSR, SPC, fio or blkparse trace; "
                         "see larder replay --help",
                         start);
    }

    fields_split(&parser->fields, line, parser->separator);
    if (parser->fields.count == 0 || repeats_header(parser))
        return LINE_IDLE;

    struct error cause;
    *event = (struct event){.disk = ""};
    int result = parser->format->parse(parser, event, &cause);
    if (result < 0)
        return error_set(error, -result, "%.200s; a line of this %s trace is %s", cause.text,
                         parser->format->name, parser->format->layout);
    return result;
}
