/* Plays a trace through the real engine, from a cold start, on one thread and a simulated clock.
 * The same trace and settings always give the same outcome.
 */
#pragma once

#include "cli/progress.h"
#include "cli/replay/trace.h"
#include "common/settings.h"

struct volume_outcome {
    uint64_t read_hit_blocks;
    uint64_t read_miss_blocks;
    uint64_t cached_bytes; /* at the end */
    uint64_t backend_read_bytes;
    uint64_t backend_written_bytes;
};

/* One cache to try, and how it fared. */
struct run {
    uint64_t flash_bytes; /* of all its SSDs */
    enum eviction eviction;

    struct volume_outcome total;
    struct volume_outcome *volumes; /* one for each of the trace's; the caller frees them */
    uint64_t flash_written_bytes;
    uint64_t copied_forward_bytes;
    uint64_t memory_bytes;
};

struct stage {
    struct trace *trace;
    const struct settings *settings;
    uint32_t ssd_count;
    uint64_t chunk_bytes; /* 0: chosen by size */
    bool no_pauses;       /* ignore the trace's times */
    struct progress progress;
    uint64_t done_bytes; /* of the requests of all runs */
    uint64_t total_bytes;
};

/* Checks at once that such an array can be made. */
int play_check(const struct stage *stage, uint64_t flash_bytes, struct error *error);
int play(struct stage *stage, struct run *run, struct error *error);
