#include "cli/classify/print.h"

#include <inttypes.h>
#include <stdio.h>

#include "cli/fields.h"
#include "cli/output.h"

static void print_partitions(const json_t *partitions)
{
    size_t index;
    const json_t *partition;
    json_array_foreach (partitions, index, partition) {
        const char *type = json_string_value(json_object_get(partition, "type"));
        if (json_u64_at(partition, "number") > 0)
            printf("Partition %" PRIu64, json_u64_at(partition, "number"));
        else
            printf("No partition table");
        printf(": %s, %s\n", type ? type : "unknown", json_size_at(partition, "size_bytes").text);
    }
}

struct treatment_text {
    char text[96];
};

static struct treatment_text describe(const json_t *group)
{
    char class[16] = "";
    if (json_object_get(group, "class"))
        (void)snprintf(class, sizeof(class), " class=%d", (int)json_u64_at(group, "class"));
    const char *mode = json_string_value(json_object_get(group, "mode"));

    struct treatment_text words;
    (void)snprintf(words.text, sizeof(words.text), "%s%s%s%.16s%s%s%s%s", class,
                   json_object_get(group, "over_budget") ? " over-budget" : "", mode ? " " : "",
                   mode ? mode : "",
                   json_object_get(group, "write_allocate") ? " write-around" : "",
                   json_object_get(group, "pin") ? " pin" : "",
                   json_object_get(group, "prefetch") ? " prefetch" : "",
                   json_object_get(group, "never_cache") ? " never-cache" : "");
    return words;
}

static void print_ranges(const json_t *groups)
{
    printf("\n%16s %14s  %s\n", "OFFSET", "BYTES", "WHAT");
    size_t index;
    const json_t *group;
    json_array_foreach (groups, index, group) {
        size_t position;
        const json_t *range;
        json_array_foreach (json_object_get(group, "ranges"), position, range)
            printf("%16lld %14lld  %s\n", json_integer_value(json_array_get(range, 0)),
                   json_integer_value(json_array_get(range, 1)), json_text_at(group, "what"));
    }
}

/* Returns the bytes that are over the budget. */
static uint64_t print_groups(const json_t *groups)
{
    printf("\n%10s %8s  %-25s %s\n", "SIZE", "RANGES", "TAG", "WHAT");
    uint64_t over_bytes = 0;
    size_t index;
    const json_t *group;
    json_array_foreach (groups, index, group) {
        printf("%10s %8zu %-26s %s", json_size_at(group, "bytes").text,
               json_array_size(json_object_get(group, "ranges")), describe(group).text,
               json_text_at(group, "what"));
        uint64_t files = json_u64_at(group, "files");
        if (json_object_get(group, "files"))
            printf(" (%" PRIu64 " file%s)", files, plural(files));
        printf("\n");
        if (json_object_get(group, "over_budget"))
            over_bytes += (uint64_t)json_u64_at(group, "bytes");
    }
    return over_bytes;
}

void classify_print(const json_t *result)
{
    const json_t *groups = json_object_get(result, "tags");
    bool dry_run = json_flag_at(result, "dry_run");
    bool has_groups = json_array_size(groups) > 0;

    print_partitions(json_object_get(result, "partitions"));
    if (dry_run && has_groups)
        print_ranges(groups);
    uint64_t over_bytes = has_groups ? print_groups(groups) : 0;
    printf("\n");

    size_t index;
    const json_t *note;
    json_array_foreach (json_object_get(result, "notes"), index, note)
        printf("Note: %s.\n", json_string_value(note));
    if (over_bytes > 0)
        printf("Note: %s of metadata is over the budget of %s; --budget raises it.\n",
               size_format(over_bytes).text, json_size_at(result, "budget_bytes").text);

    if (dry_run)
        printf("This was a dry run: no tag has changed.\n");
    else if (has_groups)
        printf("Tagged. Run this again when the file system has changed.\n");
    else
        printf("No tag from classify is left here.\n");
}
