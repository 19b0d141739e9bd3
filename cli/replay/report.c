#include "cli/replay/report.h"

#include <errno.h>
#include <math.h>

#include "cli/output.h"
#include "common/size.h"
#include "common/units.h"

#define US_PER_DAY 86400e6

/* The next three are NAN where they have no meaning. */
static double reads_per_write(const struct run *run)
{
    if (!run->flash_written_bytes)
        return NAN;
    return (double)(run->total.read_hit_blocks * BLOCK_BYTES) / (double)run->flash_written_bytes;
}

static double drive_writes_per_day(const struct stage *stage, const struct run *run)
{
    uint64_t duration_us = stage->trace->totals.duration_us;
    if (!duration_us)
        return NAN;
    return (double)run->flash_written_bytes / (double)run->flash_bytes * US_PER_DAY /
           (double)duration_us;
}

static double hit_ratio_if_read(const struct volume_outcome *outcome)
{
    return outcome->read_hit_blocks + outcome->read_miss_blocks ? hit_ratio(outcome) : NAN;
}

static struct short_text real_text(double value)
{
    struct short_text text = {"-"};
    if (!isnan(value))
        (void)snprintf(text.text, sizeof(text.text), value < 100 ? "%.2f" : "%.0f", value);
    return text;
}

static void describe_trace(const struct stage *stage)
{
    const struct trace *trace = stage->trace;
    const struct trace_totals *totals = &trace->totals;
    say("Trace:  %s format, %llu request%s to %u disk%s, %s", trace->format,
        (unsigned long long)totals->requests, plural(totals->requests), trace->volume_count,
        plural(trace->volume_count),
        totals->duration_us ? duration_text(divide_up(totals->duration_us, 1000000)).text
                            : "no times");
    say("Data:   %s read, %s written, %s distinct", size_format(totals->read_bytes).text,
        size_format(totals->written_bytes).text, size_format(totals->footprint_bytes).text);
    say("Cache:  %u SSD%s, %s, empty at the start", stage->ssd_count, plural(stage->ssd_count),
        write_mode_name(stage->settings->base.options.mode));
    say("%s", "");
}

void report_table(const struct report *report)
{
    describe_trace(report->stage);
    struct table table = {.alignment = "rlrrrrr"};
    table_add(&table,
              "FLASH\tEVICTION\tHIT RATIO\tFLASH WRITTEN\tREADS/WRITE\tDRIVE WRITES/DAY\tMEMORY");
    for (uint32_t i = 0; i < report->size_count * report->policy_count; i++) {
        const struct run *run = &report->runs[i];
        const struct volume_outcome *total = &run->total;
        table_add(
            &table, "%s\t%s\t%s\t%s\t%s\t%s\t%s", size_format(run->flash_bytes).text,
            eviction_name(run->eviction),
            percent_text(total->read_hit_blocks, total->read_hit_blocks + total->read_miss_blocks)
                .text,
            size_format(run->flash_written_bytes).text, real_text(reads_per_write(run)).text,
            real_text(drive_writes_per_day(report->stage, run)).text,
            size_format(run->memory_bytes).text);
    }
    table_print(&table);
}

static json_t *count_json(uint64_t count)
{
    return json_integer((json_int_t)count);
}

static json_t *real_json(double value)
{
    return isnan(value) ? json_null() : json_real(value);
}

static json_t *outcome_json(const struct volume_outcome *outcome)
{
    return json_pack("{so so so so so so}", "hit_ratio", real_json(hit_ratio_if_read(outcome)),
                     "read_hit_blocks", count_json(outcome->read_hit_blocks), "read_miss_blocks",
                     count_json(outcome->read_miss_blocks), "cached_bytes",
                     count_json(outcome->cached_bytes), "backend_read_bytes",
                     count_json(outcome->backend_read_bytes), "backend_written_bytes",
                     count_json(outcome->backend_written_bytes));
}

static json_t *run_json(const struct stage *stage, const struct run *run)
{
    json_t *volumes = json_array();
    for (uint32_t i = 0; i < stage->trace->volume_count; i++) {
        json_t *volume = json_pack("{ss}", "name", stage->trace->volumes[i].name);
        json_object_update_new(volume, outcome_json(&run->volumes[i]));
        json_array_append_new(volumes, volume);
    }

    json_t *json = json_pack("{so ss}", "flash_bytes", count_json(run->flash_bytes), "eviction",
                             eviction_name(run->eviction));
    json_object_update_new(json, outcome_json(&run->total));
    json_object_set_new(json, "flash_written_bytes", count_json(run->flash_written_bytes));
    json_object_set_new(json, "copied_forward_bytes", count_json(run->copied_forward_bytes));
    json_object_set_new(json, "fue", real_json(reads_per_write(run)));
    json_object_set_new(json, "drive_writes_per_day", real_json(drive_writes_per_day(stage, run)));
    json_object_set_new(json, "memory_bytes", count_json(run->memory_bytes));
    json_object_set_new(json, "volumes", volumes);
    return json;
}

static json_t *trace_json(const struct trace *trace)
{
    const struct trace_totals *totals = &trace->totals;
    return json_pack("{ss so so so so so}", "format", trace->format, "requests",
                     count_json(totals->requests), "read_bytes", count_json(totals->read_bytes),
                     "written_bytes", count_json(totals->written_bytes), "footprint_bytes",
                     count_json(totals->footprint_bytes), "duration_s",
                     real_json(totals->duration_us ? (double)totals->duration_us / 1e6 : NAN));
}

int report_json(const struct report *report, struct error *error)
{
    const struct stage *stage = report->stage;
    json_t *runs = json_array();
    for (uint32_t i = 0; i < report->size_count * report->policy_count; i++)
        json_array_append_new(runs, run_json(stage, &report->runs[i]));
    json_t *json = json_pack("{so so so}", "trace", trace_json(stage->trace), "ssds",
                             count_json(stage->ssd_count), "results", runs);
    if (!json)
        return error_set(error, ENOMEM, "out of memory");
    say_json(json);
    json_decref(json);
    return 0;
}
