/* The plain kinds of value: words, numbers, sizes, times and protections. */
#include "common/setting-types.h"

#include <errno.h>
#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/size.h"
#include "common/units.h"
#include "common/words.h"

static const char digits[] = "0123456789";

static struct value_text text_of(const char *word)
{
    struct value_text out;
    (void)snprintf(out.text, sizeof(out.text), "%s", word);
    return out;
}

static struct value_text text_of_amount(uint64_t amount, const char *unit)
{
    struct value_text out;
    (void)snprintf(out.text, sizeof(out.text), "%" PRIu64 "%s", amount, unit);
    return out;
}

static bool names_zero(const struct setting_type *type, const char *text)
{
    static const char *const synonyms[] = {"none", "no", "false", "never", "unlimited"};

    if (!type->zero_word)
        return false;
    if (same_word(text, type->zero_word))
        return true;
    for (size_t i = 0; i < COUNT_OF(synonyms); i++)
        if (same_word(text, synonyms[i]))
            return strcmp(type->zero_word, "off") == 0;
    return false;
}

/* Reads digits with an optional fraction, and returns what follows them, or NULL. */
static const char *read_decimal(const char *text, double *number)
{
    size_t length = strspn(text, digits);
    if (text[length] == '.')
        length += 1 + strspn(text + length + 1, digits);

    char copy[32];
    if (length >= sizeof(copy) || strcspn(text, digits) >= length)
        return NULL;
    memcpy(copy, text, length);
    copy[length] = '\0';
    *number = strtod(copy, NULL);
    return text + length + strspn(text + length, " \t");
}

/* Words */

static const char *word_for(const struct choice *choices, uint32_t value)
{
    for (; choices->word; choices++)
        if (choices->value == value)
            return choices->word;
    return "unknown";
}

static int parse_choice(const struct setting_type *type, const char *text, void *value)
{
    for (const struct choice *choice = type->choices; choice->word; choice++) {
        if (*text == '-' || !same_word(text, choice->word))
            continue;
        if (type->size_bytes == sizeof(bool))
            *(bool *)value = choice->value;
        else
            memcpy(value, &choice->value, sizeof(choice->value));
        return 0;
    }
    return -EINVAL;
}

static struct value_text print_choice(const struct setting_type *type, const void *value)
{
    uint32_t number;
    if (type->size_bytes == sizeof(bool))
        number = *(const bool *)value;
    else
        memcpy(&number, value, sizeof(number));
    return text_of(word_for(type->choices, number));
}

_Static_assert(sizeof(enum write_mode) == sizeof(uint32_t), "choices are stored in 32 bits");

#define CHOICES(stored, words, wanted, ...)                                                        \
    {                                                                                              \
        .syntax = (words), .expected = (wanted), .size_bytes = sizeof(stored),                     \
        .parse = parse_choice, .print = print_choice,                                              \
        .choices = (const struct choice[]){__VA_ARGS__, {0}},                                      \
    }

/* clang-format off */
#define YES_AND_NO(yes, no)                                                                        \
    {"true", yes}, {"yes", yes}, {"on", yes}, {"1", yes}, {"y", yes}, {"enabled", yes},            \
    {"false", no}, {"no", no}, {"off", no}, {"0", no}, {"n", no}, {"disabled", no}
/* clang-format on */

const struct setting_type type_bool =
    CHOICES(bool, "true|false", "true or false", YES_AND_NO(true, false));

const struct setting_type type_tristate =
    CHOICES(enum tristate, "true|false|auto", "true, false or auto", {"auto", TRISTATE_AUTO},
            YES_AND_NO(TRISTATE_TRUE, TRISTATE_FALSE));

const struct setting_type type_mode = CHOICES(
    enum write_mode, "writeback|writethrough|ordered|passthrough",
    "writeback, writethrough, ordered or passthrough", {"writeback", MODE_WRITEBACK},
    {"writethrough", MODE_WRITETHROUGH}, {"writethru", MODE_WRITETHROUGH},
    {"ordered", MODE_ORDERED}, {"passthrough", MODE_PASSTHROUGH}, {"passthru", MODE_PASSTHROUGH});

const struct setting_type type_destage = CHOICES(enum destage_trigger, "idle|lazy", "idle or lazy",
                                                 {"idle", DESTAGE_IDLE}, {"lazy", DESTAGE_LAZY});

const struct setting_type type_eviction =
    CHOICES(enum eviction, "adaptive|pannier|s2lru|lru", "adaptive, pannier, s2lru or lru",
            {"adaptive", EVICTION_ADAPTIVE}, {"pannier", EVICTION_PANNIER},
            {"s2lru", EVICTION_S2LRU}, {"lru", EVICTION_LRU});

const struct setting_type type_backend_changed =
    CHOICES(enum backend_changed, "refuse|keep|discard", "refuse, keep or discard",
            {"refuse", BACKEND_CHANGED_REFUSE}, {"keep", BACKEND_CHANGED_KEEP},
            {"discard", BACKEND_CHANGED_DISCARD});

const struct setting_type type_tls =
    CHOICES(enum tls_use, "auto|off|on|require", "auto, off, on or require", {"auto", TLS_AUTO},
            {"off", TLS_OFF}, {"on", TLS_ON}, {"require", TLS_REQUIRE}, {"required", TLS_REQUIRE},
            YES_AND_NO(TLS_ON, TLS_OFF));

const char *write_mode_name(enum write_mode mode)
{
    return word_for(type_mode.choices, mode);
}

const char *eviction_name(enum eviction eviction)
{
    return word_for(type_eviction.choices, eviction);
}

/* Protections */

static int parse_protection(const struct setting_type *type, const char *text, void *value)
{
    (void)type;
    struct protection *protection = value;
    if (same_word(text, "none")) {
        *protection = (struct protection){.copies = 1};
        return 0;
    }

    bool mirror = strncasecmp(text, "mirror", 6) == 0;
    if (!mirror && strncasecmp(text, "parity", 6) != 0)
        return -EINVAL;
    text += 6 + strspn(text + 6, " ");
    if (*text != ':')
        return -EINVAL;
    text += 1 + strspn(text + 1, " ");
    if (mirror && strcasecmp(text, "all") == 0) {
        *protection = (struct protection){.copies = MIRROR_ALL};
        return 0;
    }

    double count;
    const char *rest = read_decimal(text, &count);
    if (!rest || *rest || count != floor(count))
        return -EINVAL;
    if (mirror ? count < 1 || count > MAX_SSDS : count > MAX_PARITY)
        return -EINVAL;
    *protection = mirror ? (struct protection){.copies = (uint8_t)count}
                         : (struct protection){.copies = 1, .parity = (uint8_t)count};
    return 0;
}

struct value_text protection_text(struct protection protection)
{
    struct value_text out = text_of(protection.copies == MIRROR_ALL ? "mirror:all" : "none");
    if (protection.parity)
        (void)snprintf(out.text, sizeof(out.text), "parity:%u", protection.parity);
    else if (protection.copies > 1 && protection.copies != MIRROR_ALL)
        (void)snprintf(out.text, sizeof(out.text), "mirror:%u", protection.copies);
    return out;
}

static struct value_text print_protection(const struct setting_type *type, const void *value)
{
    (void)type;
    return protection_text(*(const struct protection *)value);
}

const struct setting_type type_protection = {
    .syntax = "mirror:all|mirror:N|parity:M|none",
    .expected = "mirror:all, mirror:N with 1 to 16 copies, parity:M with M up to 4, or none",
    .size_bytes = sizeof(struct protection),
    .parse = parse_protection,
    .print = print_protection,
};

/* Numbers */

static int parse_percent(const struct setting_type *type, const char *text, void *value)
{
    (void)type;
    double percent;
    const char *unit = read_decimal(text, &percent);
    if (!unit || (*unit && strcmp(unit, "%") != 0) || percent > 100 || percent != floor(percent))
        return -EINVAL;
    *(uint32_t *)value = (uint32_t)percent;
    return 0;
}

static struct value_text print_percent(const struct setting_type *type, const void *value)
{
    (void)type;
    return text_of_amount(*(const uint32_t *)value, "%");
}

const struct setting_type type_percent = {
    .syntax = "PERCENT",
    .expected = "a whole percentage from 0% to 100%",
    .size_bytes = sizeof(uint32_t),
    .parse = parse_percent,
    .print = print_percent,
};

static int parse_wear(const struct setting_type *type, const char *text, void *value)
{
    double dwpd = 0;
    if (!names_zero(type, text)) {
        /* 0 could mean no limit as well as no writes. */
        const char *unit = read_decimal(text, &dwpd);
        if (!unit || (*unit && !same_word(unit, "dwpd")) || dwpd < 1e-6)
            return -EINVAL;
        if (dwpd > 1e9)
            return -ERANGE;
    }
    *(double *)value = dwpd;
    return 0;
}

static struct value_text print_wear(const struct setting_type *type, const void *value)
{
    double dwpd = *(const double *)value;
    if (dwpd <= 0)
        return text_of(type->zero_word);

    struct value_text out;
    size_t length = (size_t)snprintf(out.text, sizeof(out.text), "%.6f", dwpd);
    while (out.text[length - 1] == '0')
        length--;
    out.text[length - (out.text[length - 1] == '.')] = '\0';
    return out;
}

const struct setting_type type_wear = {
    .syntax = "NUMBER|off",
    .expected = "drive writes per day above zero, such as 0.5 or 3, or off",
    .size_bytes = sizeof(double),
    .parse = parse_wear,
    .print = print_wear,
    .zero_word = "off",
};

static int parse_number(const struct setting_type *type, const char *text, void *value)
{
    (void)type;
    if (!*text || text[strspn(text, digits)])
        return -EINVAL;
    errno = 0;
    *(uint64_t *)value = strtoull(text, NULL, 10);
    return -errno;
}

static struct value_text print_number(const struct setting_type *type, const void *value)
{
    (void)type;
    return text_of_amount(*(const uint64_t *)value, "");
}

const struct setting_type type_number = {
    .syntax = "NUMBER",
    .expected = "a whole number",
    .size_bytes = sizeof(uint64_t),
    .parse = parse_number,
    .print = print_number,
};

/* Sizes */

static int parse_size(const struct setting_type *type, const char *text, void *value)
{
    if (!names_zero(type, text))
        return size_parse(text, value);
    *(uint64_t *)value = 0;
    return 0;
}

static struct value_text print_size(const struct setting_type *type, const void *value)
{
    static const char *const units[] = {"", "K", "M", "G", "T"};

    uint64_t amount = *(const uint64_t *)value;
    if (amount == 0)
        return text_of(type->zero_word ? type->zero_word : "0");
    size_t unit = 0;
    for (; amount % KIB == 0 && unit + 1 < COUNT_OF(units); unit++)
        amount /= KIB;
    return text_of_amount(amount, units[unit]);
}

#define SIZE_TYPE(words, wanted, zero)                                                             \
    {                                                                                              \
        .syntax = (words), .expected = (wanted), .size_bytes = sizeof(uint64_t),                   \
        .parse = parse_size, .print = print_size, .zero_word = (zero),                             \
    }

const struct setting_type type_size = SIZE_TYPE("SIZE", "a size such as 512M or 2GiB", NULL);
const struct setting_type type_size_or_off =
    SIZE_TYPE("SIZE|off", "a size such as 512M or 2GiB, or off", "off");
const struct setting_type type_size_or_auto =
    SIZE_TYPE("SIZE|auto", "a size such as 512M or 2GiB, or auto", "auto");

/* Times */

/* Longest first. A bare number is seconds. */
static const struct time_unit {
    uint32_t ms;
    const char *names[5];
} time_units[] = {
    {7 * 86400000, {"w", "week", "weeks"}},
    {86400000, {"d", "day", "days"}},
    {3600000, {"h", "hour", "hours"}},
    {60000, {"min", "m", "minute", "minutes"}},
    {1000, {"s", "", "sec", "second", "seconds"}},
    {1, {"ms", "msec"}},
};

static uint32_t time_unit_ms(const char *name)
{
    for (const struct time_unit *unit = time_units; unit < time_units + COUNT_OF(time_units);
         unit++)
        for (size_t i = 0; i < COUNT_OF(unit->names) && unit->names[i]; i++)
            if (strcasecmp(name, unit->names[i]) == 0)
                return unit->ms;
    return 0;
}

static int parse_time(const struct setting_type *type, const char *text, void *value)
{
    double amount = 0;
    if (!names_zero(type, text)) {
        const char *unit = read_decimal(text, &amount);
        if (!unit || !time_unit_ms(unit))
            return -EINVAL;
        /* Never down to 0, which means off. */
        if (amount > 0)
            amount = fmax(1, round(amount * time_unit_ms(unit) / type->unit_ms));
    }
    if (amount > UINT32_MAX)
        return -ERANGE;
    *(uint32_t *)value = (uint32_t)amount;
    return 0;
}

static struct value_text print_time(const struct setting_type *type, const void *value)
{
    uint64_t time_ms = (uint64_t)type->unit_ms * *(const uint32_t *)value;
    if (time_ms == 0)
        return text_of(type->zero_word);
    const struct time_unit *unit = time_units;
    while (time_ms % unit->ms != 0)
        unit++;
    return text_of_amount(time_ms / unit->ms, unit->names[0]);
}

#define TIME_TYPE(stored_unit_ms)                                                                  \
    {                                                                                              \
        .syntax = "TIME|off", .expected = "a time such as 500ms, 30s, 10min, 12h or 7d, or off",   \
        .size_bytes = sizeof(uint32_t), .parse = parse_time, .print = print_time,                  \
        .zero_word = "off", .unit_ms = (stored_unit_ms),                                           \
    }

const struct setting_type type_milliseconds = TIME_TYPE(1);
const struct setting_type type_seconds = TIME_TYPE(1000);
