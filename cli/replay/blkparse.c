/* The default output of blkparse. A request shows there at each stage of its life: the queue events
 * are used, or the issues if the trace has none, or else the completions. */
#include <ctype.h>
#include <string.h>

#include "cli/replay/formats.h"
#include "common/units.h"

enum field {
    FIELD_DEVICE,
    FIELD_TIME = 3,
    FIELD_ACTION = 5,
    FIELD_FLAGS,
    FIELD_SECTOR,
    FIELD_PLUS,
    FIELD_SECTORS,
};

static const char ranked_actions[] = "CDQ";

/* How the lines of the closing statistics begin. */
static const char *const summary_words[] = {
    "CPU", "Total", "Read", "PC", "IO", "Throughput", "Events", "Skips", "Input", "Trace",
};

static bool is_device(const char *text)
{
    const char *comma = text + strspn(text, "0123456789");
    return comma > text && *comma == ',' && isdigit((unsigned char)comma[1]) &&
           !comma[1 + strspn(comma + 1, "0123456789")];
}

static bool is_summary(const struct fields *fields)
{
    for (size_t i = 0; i < COUNT_OF(summary_words); i++) {
        if (strncmp(fields->text[0], summary_words[i], strlen(summary_words[i])) == 0)
            return true;
    }
    return false;
}

static bool recognise_blkparse(const struct parser *parser)
{
    return is_device(parser->fields.text[FIELD_DEVICE]) && parser->fields.count > FIELD_ACTION;
}

/* A leading F is a flush, and a later one is FUA. False for a request that does nothing. */
static bool parse_flags(const char *flags, bool has_range, struct event *event)
{
    bool flushes = *flags == 'F';
    flags += flushes;
    if (!has_range || !*flags || !strchr("RWD", *flags)) {
        event->op = TRACE_FLUSH;
        return flushes;
    }
    event->op = *flags == 'R' ? TRACE_READ : *flags == 'W' ? TRACE_WRITE : TRACE_TRIM;
    event->flush_before = flushes;
    event->flush_after = strchr(flags, 'F') != NULL;
    return true;
}

static int parse_blkparse(struct parser *parser, struct event *event, struct error *error)
{
    const char *const *text = parser->fields.text;
    if (is_summary(&parser->fields))
        return LINE_IDLE;
    if (!is_device(text[FIELD_DEVICE]))
        return refuse_field(text[FIELD_DEVICE], "device", "MAJOR,MINOR", error);
    if (!isalpha((unsigned char)*text[FIELD_ACTION]))
        return refuse_field(text[FIELD_ACTION], "action", "a letter", error);
    const char *ranked = strchr(ranked_actions, *text[FIELD_ACTION]);
    if (!ranked || text[FIELD_ACTION][1])
        return LINE_IDLE;

    const char *flags = text[FIELD_FLAGS];
    if (!*flags || flags[strspn(flags, "RWDNFSAMBEUP")])
        return refuse_field(flags, "kind of request", "made of R, W, D, F and the like", error);
    /* Commands that bypass the block layer have no range, and end in their name or their bytes. */
    bool has_range = strcmp(text[FIELD_PLUS], "+") == 0;
    if (!has_range && !strchr("[(", *text[parser->fields.count - 1]) &&
        !strpbrk(text[parser->fields.count - 1], "])"))
        return refuse_field(text[FIELD_PLUS], "range", "SECTOR + SECTORS", error);

    int err = parse_time(text[FIELD_TIME], 1e6L, &event->time_us, error);
    if (!err && has_range)
        err = parse_bytes(text[FIELD_SECTOR], "sector", SECTOR_BYTES, &event->offset, error);
    if (!err && has_range)
        err = parse_bytes(text[FIELD_SECTORS], "length", SECTOR_BYTES, &event->size_bytes, error);
    if (err)
        return err;
    event->rank = (uint32_t)(ranked - ranked_actions);
    event->disk = text[FIELD_DEVICE];
    return parse_flags(flags, event->size_bytes > 0, event) ? LINE_EVENT : LINE_IDLE;
}

const struct format blkparse_format = {
    .name = "blkparse",
    .layout = "DEVICE CPU SEQUENCE SECONDS PID ACTION RWBS SECTOR + SECTORS",
    .separators = " ",
    .recognise = recognise_blkparse,
    .parse = parse_blkparse,
};
