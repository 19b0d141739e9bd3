/* One line of progress with the time left, on standard error if that is a terminal. Updates are
 * cheap, so a caller may report as often as it likes. One thread uses it. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct progress {
    const char *label;
    bool enabled;
    bool drawn;
    uint64_t started_ns;
    uint64_t drawn_ns;
};

void progress_start(struct progress *progress, const char *label);
/* `total_bytes` is 0 where it is unknown. */
void progress_update(struct progress *progress, uint64_t done_bytes, uint64_t total_bytes);
/* Erases the line. */
void progress_finish(struct progress *progress);
