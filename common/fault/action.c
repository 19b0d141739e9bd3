#include "common/fault/action.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/fault/fault.h"
#include "common/size.h"
#include "common/units.h"

enum option_bit {
    OPTION_AT = 1 << 0,
    OPTION_SEED = 1 << 1,
    OPTION_RANGE = 1 << 2,
    OPTION_RATE = 1 << 3,
    OPTION_COUNT = 1 << 4,
    OPTION_ON = 1 << 5,
    OPTION_TIME = 1 << 6,
    OPTION_BY = 1 << 7,
    OPTION_CUT = 1 << 8,
    OPTION_DISK = 1 << 9,
    CHOOSING = OPTION_RANGE | OPTION_RATE | OPTION_COUNT,
};

static const struct verb {
    const char *usage; /* begins with the name */
    enum action_kind kind;
    uint32_t requests;
    int error;
    uint32_t options; /* besides at= and seed=, which all take */
    const char *help;
} verbs[] = {
    {"clear", ACTION_CLEAR, 0, 0, 0, "ends every fault, and restores the power"},
    {"fail", ACTION_ERROR, ON_ANY, EIO, CHOOSING | OPTION_ON, "every request fails"},
    {"read-error", ACTION_ERROR, ON_READ, EIO, CHOOSING, "reads fail"},
    {"write-error", ACTION_ERROR, ON_WRITE, EIO, CHOOSING, "writes fail"},
    {"flush-error", ACTION_ERROR, ON_FLUSH, EIO, OPTION_RATE | OPTION_COUNT, "flushes fail"},
    {"enospc", ACTION_ERROR, ON_WRITE, ENOSPC, CHOOSING | OPTION_ON, "writes find no space"},
    {"corrupt", ACTION_CORRUPT, ON_READ, 0, CHOOSING | OPTION_ON,
     "reads succeed with a wrong bit in each block; on=write stores wrong bits"},
    {"rot", ACTION_ROT, 0, 0, CHOOSING, "flips one stored bit in each block, once and for good"},
    {"lose-write", ACTION_LOSE_WRITE, ON_WRITE, 0, CHOOSING, "writes succeed but store nothing"},
    {"misdirect-write [by=SIZE]", ACTION_MISDIRECT, ON_WRITE, 0, CHOOSING | OPTION_BY,
     "writes succeed but land elsewhere"},
    {"delay TIME", ACTION_DELAY, ON_ANY, 0, CHOOSING | OPTION_ON | OPTION_TIME,
     "requests take longer"},
    {"hang", ACTION_HANG, ON_ANY, 0, CHOOSING | OPTION_ON,
     "requests wait until they time out or the fault is cleared"},
    {"hdd [rpm=N] [seek=TIME] [bandwidth=SIZE]", ACTION_HDD, 0, 0, OPTION_DISK,
     "requests take as long as on a hard disk"},
    {"write-cache", ACTION_WRITE_CACHE, 0, 0, 0, "remembers unflushed writes, for a power cut"},
    {"power-cut [keep=RATE] [tear=RATE]", ACTION_POWER_CUT, 0, 0, OPTION_CUT,
     "drops and tears unflushed writes, and then fails every request"},
};

void fault_list_actions(void (*visit)(void *context, const char *usage, const char *help),
                        void *context)
{
    for (size_t i = 0; i < COUNT_OF(verbs); i++)
        visit(context, verbs[i].usage, verbs[i].help);
}

static bool parse_number(const char *text, uint64_t *number)
{
    errno = 0;
    *number = strtoull(text, NULL, 10);
    return *text && !text[strspn(text, "0123456789")] && !errno;
}

/* Returns what follows the number, or NULL. Unlike strtod, it ignores the locale. */
static const char *parse_decimal(const char *text, double *number)
{
    const char *at = text;
    double place = 1;

    for (*number = 0; *at >= '0' && *at <= '9'; at++)
        *number = *number * 10 + (*at - '0');
    if (at == text)
        return NULL;
    if (*at != '.')
        return at;
    for (at++; *at >= '0' && *at <= '9'; at++) {
        place *= 10;
        *number += (*at - '0') / place;
    }
    return at;
}

static bool parse_rate(const char *text, double *rate)
{
    const char *unit = parse_decimal(text, rate);
    if (!unit || (*unit && strcmp(unit, "%") != 0))
        return false;
    *rate /= *unit ? 100 : 1;
    return *rate <= 1;
}

static bool parse_time(const char *text, uint64_t *time_ns)
{
    double number;
    const char *unit = parse_decimal(text, &number);
    if (!unit)
        return false;

    uint64_t unit_ns = !strcmp(unit, "s")    ? NS_PER_S
                       : !strcmp(unit, "ms") ? NS_PER_MS
                       : !strcmp(unit, "us") ? NS_PER_US
                                             : 0;
    number *= (double)unit_ns;
    if (!unit_ns || number > 86400.0 * NS_PER_S)
        return false;
    *time_ns = (uint64_t)(number + 0.5);
    return true;
}

static bool set_at(struct action *action, char *text)
{
    return parse_number(text, &action->at) && action->at;
}

static bool set_seed(struct action *action, char *text)
{
    action->has_seed = true;
    return parse_number(text, &action->seed);
}

static bool set_range(struct action *action, char *text)
{
    char *length = strchr(text, '+');
    if (!length)
        return false;
    *length++ = '\0';
    if (size_parse(text, &action->offset) || size_parse(length, &action->end) || !action->end)
        return false;
    action->end += action->offset;
    return true;
}

static bool set_rate(struct action *action, char *text)
{
    return parse_rate(text, &action->rate);
}

static bool set_count(struct action *action, char *text)
{
    return parse_number(text, &action->count) && action->count;
}

static bool set_on(struct action *action, char *text)
{
    static const char *const names[] = {"read", "write", "flush", "trim", "extents"};

    action->requests = 0;
    for (const char *name; (name = strsep(&text, ","));) {
        size_t i = 0;
        while (i < COUNT_OF(names) && strcmp(name, names[i]) != 0)
            i++;
        if (i == COUNT_OF(names))
            return false;
        action->requests |= 1U << i;
    }
    return true;
}

static bool set_time(struct action *action, char *text)
{
    return parse_time(text, &action->delay_ns);
}

static bool set_by(struct action *action, char *text)
{
    return !size_parse(text, &action->shift_bytes) && action->shift_bytes;
}

static bool set_keep(struct action *action, char *text)
{
    return parse_rate(text, &action->keep_rate);
}

static bool set_tear(struct action *action, char *text)
{
    return parse_rate(text, &action->tear_rate);
}

static bool set_rpm(struct action *action, char *text)
{
    return parse_number(text, &action->disk.rpm) && action->disk.rpm >= 60 &&
           action->disk.rpm <= 1000000;
}

static bool set_seek(struct action *action, char *text)
{
    return parse_time(text, &action->disk.mean_seek_ns);
}

static bool set_bandwidth(struct action *action, char *text)
{
    return !size_parse(text, &action->disk.bytes_per_s) && action->disk.bytes_per_s >= 64 * KIB &&
           action->disk.bytes_per_s <= TIB;
}

static const struct option {
    const char *key;
    enum option_bit bit;
    bool (*set)(struct action *action, char *text);
    const char *expected;
} options[] = {
    {"at", OPTION_AT, set_at, "a request's number, from 1"},
    {"seed", OPTION_SEED, set_seed, "a whole number"},
    {"range", OPTION_RANGE, set_range, "OFFSET+LENGTH, such as 1M+64K"},
    {"rate", OPTION_RATE, set_rate, "a share such as 5% or 0.05"},
    {"count", OPTION_COUNT, set_count, "a number from 1"},
    {"on", OPTION_ON, set_on, "some of read,write,flush,trim,extents"},
    {"time", OPTION_TIME, set_time, "a time such as 500us, 20ms or 2s"},
    {"by", OPTION_BY, set_by, "a size such as 64K"},
    {"keep", OPTION_CUT, set_keep, "a share such as 5% or 0.05"},
    {"tear", OPTION_CUT, set_tear, "a share such as 5% or 0.05"},
    {"rpm", OPTION_DISK, set_rpm, "a number from 60 to 1000000"},
    {"seek", OPTION_DISK, set_seek, "a time such as 8.5ms"},
    {"bandwidth", OPTION_DISK, set_bandwidth, "the bytes in a second, from 64K to 1T"},
};

static int name_length(const struct verb *verb)
{
    return (int)strcspn(verb->usage, " ");
}

static void append(struct error *list, const char *word, int length, const char *suffix)
{
    error_set(list, 0, "%s%s%.*s%s", list->text, list->text[0] ? ", " : "", length, word, suffix);
}

static const struct verb *find_verb(const char *word, struct error *error)
{
    struct error known = {""};

    for (const struct verb *verb = verbs; verb < verbs + COUNT_OF(verbs); verb++) {
        size_t length = (size_t)name_length(verb);
        if (strlen(word) == length && !strncasecmp(word, verb->usage, length))
            return verb;
        append(&known, verb->usage, name_length(verb), "");
    }
    error_set(error, EINVAL, "\"%s\" is not a fault; use one of %s", word, known.text);
    return NULL;
}

static int parse_option(const struct verb *verb, char *word, struct action *action,
                        struct error *error)
{
    struct error known = {""};
    char *value = strchr(word, '=');
    const char *key = value || !(verb->options & OPTION_TIME) ? word : "time";
    char given[ACTION_TEXT_BYTES];

    (void)snprintf(given, sizeof(given), "%s", word);
    if (value)
        *value++ = '\0';
    for (const struct option *option = options; option < options + COUNT_OF(options); option++) {
        if (!(option->bit & (verb->options | OPTION_AT | OPTION_SEED)))
            continue;
        append(&known, option->key, (int)strlen(option->key), "=");
        if (strcasecmp(key, option->key) != 0)
            continue;
        if (!option->set(action, value ? value : word))
            return error_set(error, EINVAL, "\"%s\" is not valid; %s= takes %s", given, option->key,
                             option->expected);
        return 0;
    }
    return error_set(error, EINVAL, "the fault %.*s does not take \"%s\"; it takes %s",
                     name_length(verb), verb->usage, given, known.text);
}

static int check_action(const struct action *action, struct error *error)
{
    if (action->kind == ACTION_DELAY && !action->delay_ns)
        return error_set(error, EINVAL, "the fault delay needs a time; write, say, delay 20ms");
    if (action->kind == ACTION_CORRUPT && (action->requests & ~(uint32_t)(ON_READ | ON_WRITE)))
        return error_set(error, EINVAL, "only data can be corrupted; give on= read, write or both");
    return 0;
}

int action_parse(const char *text, struct action *action, struct error *error)
{
    static const char spaces[] = " \t\r\n";
    char words[ACTION_TEXT_BYTES];
    char *rest;

    text += strspn(text, spaces);
    if (snprintf(words, sizeof(words), "%s", text) >= (int)sizeof(words))
        return error_set(error, EINVAL, "a fault is longer than %d characters; shorten it",
                         ACTION_TEXT_BYTES - 1);
    const char *name = strtok_r(words, spaces, &rest);
    const struct verb *verb = find_verb(name ? name : "", error);
    if (!verb)
        return -EINVAL;

    *action = (struct action){
        .kind = verb->kind,
        .requests = verb->requests,
        .end = UINT64_MAX,
        .rate = 1,
        .error = verb->error,
        .keep_rate = 1.0 / 3,
        .tear_rate = 0.25,
        .disk = default_disk_shape,
    };
    (void)snprintf(action->text, sizeof(action->text), "%s", text);
    for (char *word; (word = strtok_r(NULL, spaces, &rest));) {
        int err = parse_option(verb, word, action, error);
        if (err)
            return err;
    }
    return check_action(action, error);
}
