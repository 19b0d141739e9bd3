#include "cli/progress.h"

#include <stdio.h>
#include <unistd.h>

#include "cli/output.h"
#include "common/runtime.h"
#include "common/size.h"
#include "common/units.h"

#define ERASE_LINE "\r\033[K"
#define REDRAW_NS (200 * NS_PER_MS)

void progress_start(struct progress *progress, const char *label)
{
    *progress = (struct progress){
        .label = label,
        .enabled = isatty(STDERR_FILENO),
        .started_ns = runtime_now_ns(runtime_system()),
    };
}

void progress_update(struct progress *progress, uint64_t done_bytes, uint64_t total_bytes)
{
    if (!progress->enabled)
        return;
    uint64_t now_ns = runtime_now_ns(runtime_system());
    if (progress->drawn && now_ns - progress->drawn_ns < REDRAW_NS)
        return;
    progress->drawn = true;
    progress->drawn_ns = now_ns;

    double elapsed_s = (double)(now_ns - progress->started_ns) / NS_PER_S;
    (void)fprintf(stderr, ERASE_LINE "%s: %s", progress->label, size_format(done_bytes).text);
    if (total_bytes)
        (void)fprintf(stderr, " of %s (%s)", size_format(total_bytes).text,
                      percent_text(min_u64(done_bytes, total_bytes), total_bytes).text);
    if (done_bytes == 0 || elapsed_s <= 0)
        return;

    double bytes_per_s = (double)done_bytes / elapsed_s;
    (void)fprintf(stderr, ", %s/s", size_format((uint64_t)bytes_per_s).text);
    if (total_bytes > done_bytes) {
        double left_s = (double)(total_bytes - done_bytes) / bytes_per_s;
        (void)fprintf(stderr, ", %s left", duration_text((uint64_t)left_s + 1).text);
    }
}

void progress_finish(struct progress *progress)
{
    if (progress->drawn)
        (void)fputs(ERASE_LINE, stderr);
    progress->drawn = false;
}
