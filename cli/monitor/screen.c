#include "cli/monitor/screen.h"

#include <inttypes.h>
#include <stdio.h>

#include "cli/fields.h"
#include "cli/monitor/verdict.h"
#include "cli/output.h"
#include "common/options.h"
#include "common/units.h"

enum {
    ANSWER_LINES = 4,
    DEVICE_ROWS = 10,
    VOLUME_ROWS = 5,
};

void screen_print_heading(const json_t *status)
{
    const json_t *array = json_child(status, "array");
    say("%s: %s%s%s%s, up %s", json_text_at(status, "state"),
        *json_text_at(array, "cipher") ? "encrypted " : "", array ? "array " : "no array",
        json_text_at(array, "uuid"), json_flag_at(status, "read_only") ? ", read-only" : "",
        duration_text(json_u64_at(status, "uptime_s")).text);
}

static void add_answer(struct table *table, const char *question, const struct string_list *lines,
                       bool all)
{
    uint32_t shown = all ? lines->count : min_u32(lines->count, ANSWER_LINES);
    for (uint32_t i = 0; i < shown; i++)
        table_add(table, "%s\t%s", i ? "" : question, lines->items[i]);
    if (shown < lines->count)
        table_add(table, "\tand %u more; see larder status --all", lines->count - shown);
}

static void print_answers(const json_t *status, bool all)
{
    struct verdict verdict;
    struct table table = {.alignment = "ll"};
    verdict_make(status, &verdict);
    add_answer(&table, "Data safe?", &verdict.safety, all);
    add_answer(&table, "May fail", &verdict.margin, all);
    add_answer(&table, "Helping?", &verdict.benefit, all);
    add_answer(&table, "To do", &verdict.advice, all);

    const json_t *scrub = json_child(json_child(status, "array"), "scrub");
    if (json_flag_at(scrub, "running"))
        table_add(
            &table, "Scrub\t%s done",
            percent_text(json_u64_at(scrub, "done_bytes"), json_u64_at(scrub, "total_bytes")).text);
    table_print(&table);
    verdict_free(&verdict);
}

static void print_classes(const json_t *classes)
{
    struct table table = {.alignment = "llrrrl"};
    table_add(&table, "CLASS\tPROTECTION\tDATA\tREDUNDANCY\tMAY FAIL\tREBUILD");
    for (size_t i = 0; i < CLASS_COUNT; i++) {
        const json_t *row = json_array_get(classes, i);
        uint64_t left_bytes = json_u64_at(row, "degraded_bytes");
        uint64_t bytes = max_u64(json_u64_at(row, "bytes"), left_bytes);
        table_add(&table, "%zu %s\t%s\t%s\t%s\t%" PRIu64, i, class_name(i),
                  json_text_at(row, "protection"), json_size_at(row, "bytes").text,
                  json_size_at(row, "redundancy_bytes").text,
                  json_u64_at(row, "tolerated_failures"));
        if (left_bytes)
            table_add(&table, "%s whole, %s left", percent_text(bytes - left_bytes, bytes).text,
                      size_format(left_bytes).text);
        else
            table_add(&table, "-");
    }
    table_print(&table);
}

static void add_device(struct table *table, const json_t *status, const json_t *device)
{
    table_add(table, "%s", json_text_at(device, "name"));
    if (json_text_is(device, "state", "rebuilding"))
        table_add(
            table, "rebuilding %s",
            percent_text(json_u64_at(device, "rebuilt_bytes"), member_bytes(status, device)).text);
    else
        table_add(table, "%s", json_text_at(device, "state"));

    const char *domain = json_text_at(device, "domain");
    table_add(table, "%s\t%s\t%s\t%s%s%s%s", json_size_at(device, "size_bytes").text,
              json_size_at(device, "read_bytes").text, json_size_at(device, "written_bytes").text,
              json_text_at(device, "path"), *domain ? " (domain " : "", domain, *domain ? ")" : "");
}

static void add_volume(struct table *table, const json_t *status, const json_t *volume)
{
    (void)status;
    uint64_t hits = json_u64_at(volume, "read_hit_blocks");
    table_add(table, "%s\t%s%s\t%s\t%s\t%s\t%s", volume_label(json_text_at(volume, "name")),
              json_text_at(volume, "mode"),
              json_flag_at(volume, "write_allocate") ? "" : ", no allocate",
              json_size_at(volume, "size_bytes").text, json_size_at(volume, "cached_bytes").text,
              json_size_at(volume, "dirty_bytes").text,
              percent_text(hits, hits + json_u64_at(volume, "read_miss_blocks")).text);

    if (json_u64_at(volume, "lost_bytes"))
        table_add(table, "%s lost", json_size_at(volume, "lost_bytes").text);
    else if (!json_flag_at(volume, "attached"))
        table_add(table, "no backend");
    else if (json_flag_at(volume, "backend_failing"))
        table_add(table, "backend failing");
    else if (json_text_is(volume, "mode", "ordered"))
        table_add(table, "backend lags by %s and %s",
                  duration_text(json_u64_at(volume, "lag_s")).text,
                  json_size_at(volume, "dirty_bytes").text);
    else
        table_add(table, "%s", json_flag_at(volume, "held") ? "held" : "");
}

static bool device_needs_attention(const json_t *device)
{
    return !json_text_is(device, "state", "online") && !json_text_is(device, "state", "spare");
}

static bool volume_needs_attention(const json_t *volume)
{
    return json_u64_at(volume, "lost_bytes") || json_flag_at(volume, "backend_failing") ||
           !json_flag_at(volume, "attached");
}

static const struct list {
    const char *key;
    const char *alignment;
    const char *heading;
    size_t rows;
    bool (*needs_attention)(const json_t *item);
    void (*add)(struct table *table, const json_t *status, const json_t *item);
} lists[] = {
    {"devices", "llrrrl", "DEVICE\tSTATE\tSIZE\tREAD\tWRITTEN\tPATH", DEVICE_ROWS,
     device_needs_attention, add_device},
    {"volumes", "llrrrrl", "VOLUME\tMODE\tSIZE\tCACHED\tDIRTY\tHITS\t", VOLUME_ROWS,
     volume_needs_attention, add_volume},
};

static void print_list(const json_t *status, const struct list *list, bool all)
{
    const json_t *items = json_object_get(status, list->key);
    size_t count = json_array_size(items);
    size_t rows = all ? count : min_u64(count, list->rows);
    size_t urgent = 0;
    for (size_t i = 0; i < count; i++)
        urgent += list->needs_attention(json_array_get(items, i));

    struct table table = {.alignment = list->alignment};
    table_add(&table, "%s", list->heading);
    size_t calm_rows = minus_u64(rows, urgent);
    for (size_t i = 0, shown = 0; i < count && shown < rows; i++) {
        const json_t *item = json_array_get(items, i);
        bool calm = !list->needs_attention(item);
        if (calm && calm_rows == 0)
            continue;
        calm_rows -= calm;
        shown++;
        list->add(&table, status, item);
    }
    table_print(&table);
    if (rows < count)
        say("and %zu more; see larder status --all", count - rows);
}

void screen_print(const json_t *status, bool all)
{
    screen_print_heading(status);
    print_answers(status, all);
    if (json_array_size(json_object_get(status, "classes"))) {
        putchar('\n');
        print_classes(json_object_get(status, "classes"));
    }
    for (size_t i = 0; i < COUNT_OF(lists); i++) {
        putchar('\n');
        print_list(status, &lists[i], all);
    }
}
