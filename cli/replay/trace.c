#include "cli/replay/trace.h"

#include <ctype.h>
#include <errno.h>
#include <fcntl.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "cli/progress.h"
#include "common/checksum.h"
#include "common/units.h"

#define MAX_VOLUME_BYTES (1024 * TIB)
#define MAX_DURATION_US (100 * 365 * 86400e6L)

enum {
    REGISTER_BITS = 14,
    REGISTERS = 1 << REGISTER_BITS,
    LINES_PER_PROGRESS = 4096,
};

struct loader {
    struct trace *trace;
    bool align;
    uint32_t rank;
    uint32_t last_volume;
    long double first_time_us;
    char *disks[MAX_VOLUMES];     /* as the trace spells them */
    uint8_t registers[REGISTERS]; /* HyperLogLog, over the blocks */
    struct lines lines;
    struct parser parser;
};

static int spool_error(struct error *error)
{
    return error_set(
        error, errno,
        "cannot keep the trace in a temporary file: %s; set TMPDIR to a folder with room",
        strerror(errno));
}

static int open_spool(struct trace *trace, struct error *error)
{
    const char *folder = getenv("TMPDIR");
    char path[4096];
    (void)snprintf(path, sizeof(path), "%s/larder-replay-XXXXXX",
                   folder && *folder ? folder : "/tmp");
    int fd = mkostemp(path, O_CLOEXEC);
    if (fd < 0)
        return spool_error(error);
    unlink(path);
    trace->spool = fdopen(fd, "w+");
    if (trace->spool)
        return 0;
    close(fd);
    return spool_error(error);
}

static void note_blocks(struct loader *loader, const struct trace_request *request)
{
    uint64_t end = divide_up(request->offset + request->size_bytes, BLOCK_BYTES);
    for (uint64_t block = request->offset / BLOCK_BYTES; block < end; block++) {
        uint64_t hash = hash_u64((uint64_t)(request->volume + 1) << 48 | block);
        uint8_t rank = (uint8_t)(__builtin_clzll(hash | (REGISTERS - 1)) + 1);
        if (loader->registers[hash % REGISTERS] < rank)
            loader->registers[hash % REGISTERS] = rank;
    }
}

static uint64_t estimate_blocks(const struct loader *loader)
{
    double sum = 0;
    uint32_t empty = 0;
    for (uint32_t i = 0; i < REGISTERS; i++) {
        sum += ldexp(1, -loader->registers[i]);
        empty += loader->registers[i] == 0;
    }
    double estimate = 0.7213 * REGISTERS * REGISTERS / sum;
    if (estimate < 3 * REGISTERS && empty > 0)
        estimate = REGISTERS * log((double)REGISTERS / empty);
    return (uint64_t)llround(estimate);
}

/* The last part of a path, in the letters that a volume's name may have. */
static void name_volume(struct trace *trace, uint32_t volume, const char *disk)
{
    char *name = trace->volumes[volume].name;
    const char *slash = strrchr(disk, '/');
    int length = snprintf(name, VOLUME_NAME_BYTES, "%.100s", slash ? slash + 1 : disk);
    for (char *letter = name; *letter; letter++) {
        if (!isalnum((unsigned char)*letter) && *letter != '-')
            *letter = '_';
    }
    for (uint32_t other = 0; other < volume; other++) {
        if (strcmp(trace->volumes[other].name, name) == 0)
            (void)snprintf(name + length, (size_t)(VOLUME_NAME_BYTES - length), "-%u", volume);
    }
}

static int find_volume(struct loader *loader, const char *disk, struct error *error)
{
    struct trace *trace = loader->trace;
    for (uint32_t i = 0; i < trace->volume_count; i++) {
        uint32_t volume = (loader->last_volume + i) % trace->volume_count;
        if (strcmp(loader->disks[volume], disk) == 0) {
            loader->last_volume = volume;
            return 0;
        }
    }

    if (trace->volume_count == MAX_VOLUMES)
        return error_set(error, EINVAL, "the trace has more than %d disks; split it", MAX_VOLUMES);
    loader->last_volume = trace->volume_count;
    loader->disks[loader->last_volume] = strdup(disk);
    if (!loader->disks[loader->last_volume])
        return error_set(error, ENOMEM, "out of memory");
    trace->volumes[loader->last_volume].size_bytes = BLOCK_BYTES;
    name_volume(trace, trace->volume_count++, disk);
    return 0;
}

static void forget_disks(struct loader *loader)
{
    while (loader->trace->volume_count > 0)
        free(loader->disks[--loader->trace->volume_count]);
}

static int add_request(struct loader *loader, enum trace_op op, uint64_t offset, uint64_t end,
                       struct error *error)
{
    struct trace *trace = loader->trace;
    struct trace_totals *totals = &trace->totals;
    struct trace_request request = {offset, end - offset, totals->duration_us, loader->last_volume,
                                    op};
    struct trace_volume *volume = &trace->volumes[request.volume];

    volume->size_bytes = max_u64(volume->size_bytes, round_up(end, BLOCK_BYTES));
    totals->requests++;
    if (op == TRACE_READ || op == TRACE_WRITE) {
        *(op == TRACE_READ ? &totals->read_bytes : &totals->written_bytes) += request.size_bytes;
        totals->largest_request_bytes = max_u64(totals->largest_request_bytes, request.size_bytes);
        note_blocks(loader, &request);
    }
    return fwrite_unlocked(&request, sizeof(request), 1, trace->spool) ? 0 : spool_error(error);
}

static int check_event(const struct loader *loader, const struct event *event, struct error *error)
{
    if (event->op != TRACE_TRIM && event->size_bytes > MAX_REQUEST_BYTES)
        return error_set(
            error, EINVAL,
            "a request of %llu bytes is longer than 1 GiB; check the order of the columns",
            (unsigned long long)event->size_bytes);
    if (event->size_bytes > MAX_VOLUME_BYTES ||
        event->offset > MAX_VOLUME_BYTES - event->size_bytes)
        return error_set(error, EINVAL,
                         "the request ends beyond 1 PiB; check the unit of its offset");
    if (event->time_us - loader->first_time_us > MAX_DURATION_US)
        return error_set(error, EINVAL,
                         "the time is over 100 years after the first; check its unit");
    return 0;
}

static int add_event(struct loader *loader, const struct event *event, struct error *error)
{
    struct trace *trace = loader->trace;
    if (event->rank < loader->rank || (event->op != TRACE_FLUSH && event->size_bytes == 0))
        return 0;
    if (event->rank > loader->rank) {
        loader->rank = event->rank;
        trace->totals = (struct trace_totals){0};
        memset(loader->registers, 0, sizeof(loader->registers));
        forget_disks(loader);
        trace_rewind(trace);
    }
    if (trace->totals.requests == 0)
        loader->first_time_us = event->time_us;

    int err = check_event(loader, event, error);
    if (!err)
        err = find_volume(loader, event->disk, error);
    if (err)
        return err;

    long double time_us = fmaxl(event->time_us - loader->first_time_us, 0);
    trace->totals.duration_us = max_u64(trace->totals.duration_us, (uint64_t)(time_us + 0.5L));
    uint64_t unit_bytes = loader->align && event->op != TRACE_TRIM ? BLOCK_BYTES : 1;
    if (event->flush_before)
        err = add_request(loader, TRACE_FLUSH, 0, 0, error);
    if (!err && event->op != TRACE_FLUSH)
        err = add_request(loader, event->op, round_down(event->offset, unit_bytes),
                          round_up(event->offset + event->size_bytes, unit_bytes), error);
    if (!err && (event->flush_after || event->op == TRACE_FLUSH))
        err = add_request(loader, TRACE_FLUSH, 0, 0, error);
    return err;
}

static int read_lines(struct loader *loader, struct progress *progress, struct error *error)
{
    struct lines *lines = &loader->lines;
    int more;
    while ((more = lines_next(lines, error)) > 0) {
        struct event event;
        struct error cause;
        int result = parser_feed(&loader->parser, lines->text, &event, &cause);
        if (result == LINE_EVENT)
            result = add_event(loader, &event, &cause);
        if (result < 0)
            return error_set(error, -result, "%s:%llu: %.500s", lines->name,
                             (unsigned long long)lines->number, cause.text);
        if (lines->number % LINES_PER_PROGRESS == 0)
            progress_update(progress, lines->done_bytes, lines->size_bytes);
    }
    return more;
}

static int load(struct loader *loader, struct error *error)
{
    struct trace *trace = loader->trace;
    struct progress progress;
    progress_start(&progress, "reading the trace");
    int err = read_lines(loader, &progress, error);
    progress_finish(&progress);
    if (err)
        return err;

    if (trace->totals.largest_request_bytes == 0)
        return error_set(error, EINVAL,
                         "%s holds no reads or writes; see larder replay --help for the formats",
                         trace->name);
    trace->format = loader->parser.format->name;
    trace->totals.footprint_bytes = estimate_blocks(loader) * BLOCK_BYTES;
    return fflush(trace->spool) ? spool_error(error) : 0;
}

int trace_load(struct trace *trace, const char *path, bool align, struct error *error)
{
    *trace = (struct trace){.volumes = calloc(MAX_VOLUMES, sizeof(*trace->volumes))};
    struct loader *loader = calloc(1, sizeof(*loader));
    if (!loader || !trace->volumes) {
        free(loader);
        return error_set(error, ENOMEM, "out of memory");
    }
    loader->trace = trace;
    loader->align = align;

    int err = open_spool(trace, error);
    if (!err)
        err = lines_open(&loader->lines, path, error);
    if (!err) {
        trace->name = loader->lines.name;
        err = load(loader, error);
        lines_close(&loader->lines);
    }
    for (uint32_t i = 0; i < trace->volume_count; i++)
        free(loader->disks[i]);
    free(loader);
    return err;
}

void trace_free(struct trace *trace)
{
    if (trace->spool)
        (void)fclose(trace->spool);
    free(trace->volumes);
}

void trace_rewind(struct trace *trace)
{
    (void)fseeko(trace->spool, 0, SEEK_SET);
    trace->next_request = 0;
}

bool trace_next(struct trace *trace, struct trace_request *request)
{
    return trace->next_request++ < trace->totals.requests &&
           fread_unlocked(request, sizeof(*request), 1, trace->spool) == 1;
}
