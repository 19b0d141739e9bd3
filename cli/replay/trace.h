/* A trace that has been read and checked. Its requests wait in an unnamed temporary file, so that
 * one from a pipe can be played many times, and one of any length takes no memory.
 */
#pragma once

#include <stdio.h>

#include "cli/replay/formats.h"
#include "common/options.h"

#define MAX_REQUEST_BYTES (UINT64_C(1) << 30) /* of a read or a write */

struct trace_request {
    uint64_t offset;
    uint64_t size_bytes;
    uint64_t time_us; /* since the first request; never less than that of the one before */
    uint32_t volume;
    enum trace_op op;
};

struct trace_volume {
    char name[VOLUME_NAME_BYTES];
    uint64_t size_bytes;
};

struct trace_totals {
    uint64_t requests;
    uint64_t read_bytes;
    uint64_t written_bytes;
    uint64_t largest_request_bytes;
    uint64_t footprint_bytes; /* of the distinct blocks; an estimate, good to about 1% */
    uint64_t duration_us;     /* 0 for a trace without times */
};

struct trace {
    const char *name;
    const char *format;
    struct trace_totals totals;
    struct trace_volume *volumes;
    uint32_t volume_count;
    FILE *spool;
    uint64_t next_request;
};

/* With `align`, each request is widened to whole blocks. The caller frees `trace` either way. */
int trace_load(struct trace *trace, const char *path, bool align, struct error *error);
void trace_free(struct trace *trace);

void trace_rewind(struct trace *trace);
/* False at the end, or if the temporary file cannot be read. */
bool trace_next(struct trace *trace, struct trace_request *request);
