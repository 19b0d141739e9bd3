#include "cli/range.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/size.h"

static bool parse_amount(const char *text, uint64_t *amount)
{
    if (strncasecmp(text, "0x", 2) != 0)
        return size_parse(text, amount) == 0;
    char *end;
    *amount = strtoull(text, &end, 16);
    return text[2] && !*end && *amount <= INT64_MAX;
}

/* In START-END, the end is the first byte after the range. */
static bool parse_range(const char *text, uint64_t *offset, uint64_t *size_bytes)
{
    char first[40];
    size_t length = strcspn(text, "+:,-");
    if (!text[length] || length >= sizeof(first))
        return false;
    (void)snprintf(first, sizeof(first), "%.*s", (int)length, text);
    if (!parse_amount(first, offset) || !parse_amount(text + length + 1, size_bytes))
        return false;
    if (text[length] == '-')
        *size_bytes = *size_bytes > *offset ? *size_bytes - *offset : 0;
    return true;
}

/* Takes the range off the end of the words. */
static int read_range(const struct invocation *call, char *const *words, uint32_t *count,
                      struct range_argument *range)
{
    const char *whole = option_text(call, "range");
    const char *offset = option_text(call, "offset");
    const char *size = option_text(call, option_given(call, "size") ? "size" : "length");
    const char *last = *count ? words[*count - 1] : "";
    uint64_t unused[2];

    if (whole && parse_amount(whole, unused) && parse_amount(last, unused)) {
        offset = whole;
        size = words[--*count];
        whole = NULL;
    } else if (!whole && !offset && !size && parse_range(last, &unused[0], &unused[1])) {
        whole = words[--*count];
    } else if (!whole && !offset && !size && *count >= 2) {
        size = words[--*count];
        offset = words[--*count];
    }

    range->given = whole || offset || size;
    if (whole && !parse_range(whole, &range->offset, &range->size_bytes))
        return fail_usage(call, "\"%s\" is not a range such as 1G+64M", whole);
    if (offset && !parse_amount(offset, &range->offset))
        return fail_usage(call, "\"%s\" is not an offset such as 4096 or 1G", offset);
    if (size && !parse_amount(size, &range->size_bytes))
        return fail_usage(call, "\"%s\" is not a size such as 4096 or 64M", size);
    if ((whole || size) && range->size_bytes == 0)
        return fail_usage(call, "the range is empty");
    return EXIT_OK;
}

int range_argument_read(const struct invocation *call, char *const *words, uint32_t count,
                        struct range_argument *range)
{
    *range = (struct range_argument){.volume = option_text(call, "volume")};
    int status = read_range(call, words, &count, range);
    if (status != EXIT_OK)
        return status;
    if (count > (range->volume ? 0 : 1))
        return fail_usage(call, "unexpected argument \"%s\"", words[count - 1]);
    if (count)
        range->volume = words[0];
    return EXIT_OK;
}
