#include "cli/monitor/frame.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "cli/fields.h"
#include "cli/monitor/screen.h"
#include "cli/output.h"
#include "common/units.h"

enum {
    FIXED_LINES = 9, /* the heading, the totals, the tables' heads and the gaps */
    SECONDS_PER_DAY = 86400,
};

/* One object as it was at both readings. */
struct pair {
    const json_t *before;
    const json_t *now;
    uint64_t requests;
};

static struct pair pair_within(struct pair outer, const char *key)
{
    return (struct pair){.before = json_child(outer.before, key),
                         .now = json_child(outer.now, key)};
}

static uint64_t growth(struct pair pair, const char *key)
{
    return minus_u64(json_u64_at(pair.now, key), json_u64_at(pair.before, key));
}

static double per_second(const struct frame *frame, struct pair pair, const char *key)
{
    return (double)growth(pair, key) / frame->elapsed_s;
}

static struct size_text size_per_second(const struct frame *frame, struct pair pair,
                                        const char *key)
{
    return size_format((uint64_t)per_second(frame, pair, key));
}

uint64_t percentile_between_ns(const json_t *before, const json_t *now, double share)
{
    uint64_t total =
        minus_u64(requests_within(now, UINT64_MAX), requests_within(before, UINT64_MAX));
    size_t index;
    json_t *bucket;
    json_array_foreach (json_object_get(now, "histogram"), index, bucket) {
        uint64_t upper_ns = json_u64_of_pair(bucket, 0);
        uint64_t within =
            minus_u64(requests_within(now, upper_ns), requests_within(before, upper_ns));
        if (within && (double)within >= share * (double)total)
            return upper_ns;
    }
    return 0;
}

/* Drive writes per day, if the rate between the readings went on. */
static double wear_dwpd(const struct frame *frame, struct pair pair, const char *written,
                        const char *size)
{
    uint64_t size_bytes = json_u64_at(pair.now, size);
    return size_bytes ? per_second(frame, pair, written) * SECONDS_PER_DAY / (double)size_bytes : 0;
}

static void print_totals(const struct frame *frame)
{
    struct pair array =
        pair_within((struct pair){.before = frame->before, .now = frame->now}, "array");
    if (!array.now)
        return;
    say("cached %s, dirty %s of %s allowed, lost %s", json_size_at(frame->now, "cached_bytes").text,
        json_size_at(frame->now, "dirty_bytes").text,
        json_size_at(array.now, "dirty_limit_bytes").text,
        json_size_at(frame->now, "lost_bytes").text);

    char limit[32] = "off";
    double limit_dwpd = json_number_value(json_object_get(array.now, "wear_limit_dwpd"));
    if (limit_dwpd > 0)
        (void)snprintf(limit, sizeof(limit), "%g", limit_dwpd);
    say("wear %.2f drive writes a day (limit %s), %s/s to flash",
        wear_dwpd(frame, array, "flash_written_bytes", "flash_bytes"), limit,
        size_per_second(frame, array, "flash_written_bytes").text);

    uint64_t left_bytes = json_sum_over(frame->now, "classes", "degraded_bytes");
    if (left_bytes)
        say("rebuild: %s left, about %s", size_format(left_bytes).text,
            duration_text(json_u64_at(array.now, "rebuild_left_s")).text);
    else
        say("rebuild: none");
}

static void add_volume(struct table *table, const struct frame *frame, struct pair volume)
{
    uint64_t hits = growth(volume, "read_hit_blocks");
    table_add(table, "%s\t%s", volume_label(json_text_at(volume.now, "name")),
              percent_text(hits, hits + growth(volume, "read_miss_blocks")).text);

    static const char *const ops[] = {"read", "write"};
    for (size_t i = 0; i < COUNT_OF(ops); i++) {
        struct pair op = pair_within(pair_within(volume, "requests"), ops[i]);
        table_add(table, "%.0f\t%s\t%s", per_second(frame, op, "count"),
                  latency_text(percentile_between_ns(op.before, op.now, 0.5)).text,
                  latency_text(percentile_between_ns(op.before, op.now, 0.99)).text);
    }
    table_add(table, "%s", json_size_at(volume.now, "dirty_bytes").text);
}

static void add_device(struct table *table, const struct frame *frame, struct pair device)
{
    table_add(table, "%s\t%s", json_text_at(device.now, "name"), json_text_at(device.now, "state"));
    if (json_object_get(device.now, "reads"))
        table_add(table, "%.0f",
                  per_second(frame, device, "reads") + per_second(frame, device, "writes"));
    else
        table_add(table, "-");
    table_add(table, "%s\t%s\t%s", size_per_second(frame, device, "read_bytes").text,
              size_per_second(frame, device, "written_bytes").text,
              latency_text(json_u64_at(device.now, "read_latency_ns")).text);
    if (json_text_is(device.now, "role", "ssd"))
        table_add(table, "%.2f", wear_dwpd(frame, device, "written_bytes", "size_bytes"));
    else
        table_add(table, "-");
}

static struct pair pair_at(const struct frame *frame, const char *list, size_t index)
{
    const json_t *now = json_array_get(json_object_get(frame->now, list), index);
    const json_t *before = json_array_get(json_object_get(frame->before, list), index);
    if (!json_text_is(before, "name", json_text_at(now, "name")))
        before = json_named(frame->before, list, json_text_at(now, "name"));
    return (struct pair){.before = before, .now = now};
}

static int busiest_first(const void *left, const void *right)
{
    const struct pair *a = left;
    const struct pair *b = right;
    if (a->requests != b->requests)
        return a->requests > b->requests ? -1 : 1;
    return strcmp(json_text_at(a->now, "name"), json_text_at(b->now, "name"));
}

static void print_volumes(const struct frame *frame, size_t count, size_t rows)
{
    struct pair *volumes = calloc(count + 1, sizeof(*volumes));
    if (!volumes)
        return;
    for (size_t i = 0; i < count; i++) {
        volumes[i] = pair_at(frame, "volumes", i);
        struct pair requests = pair_within(volumes[i], "requests");
        volumes[i].requests = growth(pair_within(requests, "read"), "count") +
                              growth(pair_within(requests, "write"), "count");
    }
    if (rows < count)
        qsort(volumes, count, sizeof(*volumes), busiest_first);

    struct table table = {.alignment = "lrrrrrrrr"};
    table_add(&table, "VOLUME\tHITS\tREAD IOPS\tp50\tp99\tWRITE IOPS\tp50\tp99\tDIRTY");
    for (size_t i = 0; i < rows; i++)
        add_volume(&table, frame, volumes[i]);
    table_print(&table);
    free(volumes);
}

static void print_devices(const struct frame *frame, size_t rows)
{
    struct table table = {.alignment = "llrrrrr"};
    table_add(&table, "DEVICE\tSTATE\tIOPS\tREAD/s\tWRITTEN/s\tLATENCY\tWEAR");
    for (size_t i = 0; i < rows; i++)
        add_device(&table, frame, pair_at(frame, "devices", i));
    table_print(&table);
}

void frame_print(const struct frame *frame)
{
    size_t volumes = json_array_size(json_object_get(frame->now, "volumes"));
    size_t devices = json_array_size(json_object_get(frame->now, "devices"));
    size_t room =
        frame->max_lines ? max_u64(minus_u64(frame->max_lines, FIXED_LINES), 2) : SIZE_MAX;
    size_t volume_rows = min_u64(volumes, max_u64(room / 2, minus_u64(room, devices)));

    screen_print_heading(frame->now);
    print_totals(frame);
    putchar('\n');
    print_volumes(frame, volumes, volume_rows);
    putchar('\n');
    print_devices(frame, min_u64(devices, room - volume_rows));
}
