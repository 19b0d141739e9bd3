/* The results of a replay: as a table, as JSON, and as a curve. */
#pragma once

#include "cli/replay/play.h"

/* The runs are by size, ascending, and within a size by policy. */
struct report {
    const struct stage *stage;
    const struct run *runs;
    uint32_t size_count;
    uint32_t policy_count;
};

void report_table(const struct report *report);
int report_json(const struct report *report, struct error *error);
void report_svg(const struct report *report, FILE *file);

/* 0 where nothing was read. */
static inline double hit_ratio(const struct volume_outcome *outcome)
{
    uint64_t blocks = outcome->read_hit_blocks + outcome->read_miss_blocks;
    return blocks ? (double)outcome->read_hit_blocks / (double)blocks : 0;
}
