/* One frame of `larder top`: what happened between two readings of the status. */
#pragma once

#include <jansson.h>
#include <stdint.h>

struct frame {
    const json_t *before; /* NULL: since the server started */
    const json_t *now;    /* both with histograms */
    double elapsed_s;
    uint32_t max_lines; /* 0: any number; otherwise the busiest volumes are shown */
};

void frame_print(const struct frame *frame);

/* The latency that `share` of the requests of one kind stayed within between two readings, or 0 if
 * there were none. */
uint64_t percentile_between_ns(const json_t *before, const json_t *now, double share);
