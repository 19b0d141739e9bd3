#include "cli/classify/print.h"

#include <stdbool.h>
#include <stdio.h>

#include "common/size.h"

static json_int_t number_of(const json_t *object, const char *key)
{
    return json_integer_value(json_object_get(object, key));
}

static struct size_text size_of(const json_t *object, const char *key)
{
    return size_format((uint64_t)number_of(object, key));
}

static void print_partitions(const json_t *partitions)
{
    size_t index;
    const json_t *partition;
    json_array_foreach (partitions, index, partition) {
        const char *type = json_string_value(json_object_get(partition, "type"));
        if (number_of(partition, "number") > 0)
            printf("Partition %lld", number_of(partition, "number"));
        else
            printf("No partition table");
        printf(": %s, %s\n", type ? type : "unknown", size_of(partition, "size_bytes").text);
    }
}

struct treatment_text {
    char text[96];
};

static struct treatment_text describe(const json_t *group)
{
    char class[16] = "";
    if (json_object_get(group, "class"))
        (void)snprintf(class, sizeof(class), " class=%d", (int)number_of(group, "class"));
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
                   json_integer_value(json_array_get(range, 1)),
                   json_string_value(json_object_get(group, "what")));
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
        printf("%10s %8zu %-26s %s", size_of(group, "bytes").text,
               json_array_size(json_object_get(group, "ranges")), describe(group).text,
               json_string_value(json_object_get(group, "what")));
        json_int_t files = number_of(group, "files");
        if (json_object_get(group, "files"))
            printf(" (%lld file%s)", files, files == 1 ? "" : "s");
        printf("\n");
        if (json_object_get(group, "over_budget"))
            over_bytes += (uint64_t)number_of(group, "bytes");
    }
    return over_bytes;
}

void classify_print(const json_t *result)
{
    const json_t *groups = json_object_get(result, "tags");
    bool dry_run = json_is_true(json_object_get(result, "dry_run"));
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
               size_format(over_bytes).text, size_of(result, "budget_bytes").text);

    if (dry_run)
        printf("This was a dry run: no tag has changed.\n");
    else if (has_groups)
        printf("Tagged. Run this again when the file system has changed.\n");
    else
        printf("No tag from classify is left here.\n");
}
