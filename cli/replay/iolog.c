/* The logs that fio writes with --write_iolog. Version 3 begins each line with a time; version 2
 * has `wait` lines instead. */
#include <strings.h>

#include "cli/replay/formats.h"

static bool is_banner(const struct fields *fields)
{
    return !strcasecmp(fields->text[0], "fio") && !strcasecmp(fields->text[1], "version") &&
           !strcasecmp(fields->text[3], "iolog");
}

static bool is_file_action(const char *text)
{
    return !strcasecmp(text, "add") || !strcasecmp(text, "open") || !strcasecmp(text, "close");
}

static bool is_action(const char *text)
{
    enum trace_op op;
    /* Single letters are the other formats' spelling. */
    return is_file_action(text) || !strcasecmp(text, "wait") || (parse_op(text, &op) && text[1]);
}

/* Gives the line from the file's name on. */
static const char *const *after_time(const struct fields *fields)
{
    return is_action(fields->text[2]) ? &fields->text[1] : &fields->text[0];
}

static bool recognise_iolog(const struct parser *parser)
{
    const struct fields *fields = &parser->fields;
    const char *const *text = after_time(fields);
    uint64_t number;
    if (is_banner(fields))
        return true;
    if (text != fields->text && !field_integer(fields->text[0], &number))
        return false;
    return is_file_action(text[1]) ? !*text[2]
                                   : is_action(text[1]) && field_integer(text[2], &number);
}

static int parse_iolog(struct parser *parser, struct event *event, struct error *error)
{
    const struct fields *fields = &parser->fields;
    const char *const *text = after_time(fields);
    if (is_banner(fields) || is_file_action(text[1]))
        return LINE_IDLE;

    if (!strcasecmp(text[1], "wait")) {
        long double wait_us = 0;
        int err = parse_time(text[2], 1, &wait_us, error);
        parser->waited_us += wait_us;
        return err ? err : LINE_IDLE;
    }
    if (!parse_op(text[1], &event->op))
        return refuse_field(text[text == fields->text && fields->count > 4 ? 2 : 1], "action",
                            "one of fio's", error);

    event->disk = text[0];
    event->time_us = parser->waited_us;
    int err = text == fields->text ? 0 : parse_time(fields->text[0], 1, &event->time_us, error);
    if (!err && event->op != TRACE_FLUSH)
        err = parse_bytes(text[2], "offset", 1, &event->offset, error);
    if (!err && event->op != TRACE_FLUSH)
        err = parse_bytes(text[3], "length", 1, &event->size_bytes, error);
    return err ? err : LINE_EVENT;
}

const struct format fio_format = {
    .name = "fio",
    .layout = "[MICROSECONDS] FILE ACTION [OFFSET LENGTH]",
    .separators = " ",
    .recognise = recognise_iolog,
    .parse = parse_iolog,
};
