#include "cli/replay/play.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "cli/replay/virtual.h"
#include "common/devices/memory.h"
#include "common/size.h"
#include "common/sparse.h"
#include "recovery/engine.h"
#include "redundancy/superblock.h"

/* How long a request takes where the trace does not say. */
#define UNPACED_REQUEST_NS (50 * NS_PER_US)
/* How often the background jobs run, at the busiest. In a pause the intervals grow. */
#define JOB_INTERVAL_NS (10 * NS_PER_MS)
/* NBD clients split what is longer. */
#define MAX_PIECE_BYTES (32 * MIB)

enum {
    MAX_STEPS_PER_TURN = 4096,
    REQUESTS_PER_TURN = 64,
    REPAIRS_PER_CACHEFUL = 64,
};

struct disk {
    struct virtual_backend backend;
    struct volume *volume;
};

struct player {
    struct stage *stage;
    struct virtual_runtime clock;
    struct virtual_facts facts;
    struct device *ssds[MAX_SSDS];
    struct engine *engine;
    struct disk *disks;
    void *buffer;
    uint64_t started_ns;
    uint64_t turn_ns; /* when the jobs last ran */
    uint32_t requests_since_turn;
    uint64_t bytes_per_repair;
    uint64_t repaired_at_bytes;
};

static struct format_request request_for(const struct stage *stage, struct device *const *ssds)
{
    return (struct format_request){
        .ssds = ssds, .ssd_count = stage->ssd_count, .chunk_bytes = stage->chunk_bytes};
}

static uint64_t host_memory_bytes(void)
{
    return (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE);
}

int play_check(const struct stage *stage, uint64_t flash_bytes, struct error *error)
{
    struct device ssd = {.path = "each SSD", .size_bytes = flash_bytes / stage->ssd_count};
    struct device *ssds[MAX_SSDS];
    for (uint32_t i = 0; i < stage->ssd_count; i++)
        ssds[i] = &ssd;

    struct format_request request = request_for(stage, ssds);
    struct array_plan plan;
    struct error cause;
    int err = array_plan(&request, &plan, &cause);
    if (err)
        return error_set(error, -err, "--size %s: %.500s", size_format(flash_bytes).text,
                         cause.text);

    /* Only the part of the cache that the trace can fill takes memory. */
    const struct trace_totals *totals = &stage->trace->totals;
    plan.flash_bytes = min_u64(plan.flash_bytes, totals->footprint_bytes + totals->written_bytes);
    if (engine_memory_bytes(&plan, false) > host_memory_bytes())
        return error_set(
            error, ENOMEM, "--size %s needs %s of memory, as a server would; try a smaller one",
            size_format(flash_bytes).text, size_format(engine_memory_bytes(&plan, false)).text);
    return 0;
}

static int open_engine(struct player *player, const struct run *run, struct error *error)
{
    const struct stage *stage = player->stage;
    for (uint32_t i = 0; i < stage->ssd_count; i++) {
        player->ssds[i] = memory_device_create_partial(
            "a simulated SSD", run->flash_bytes / stage->ssd_count, JOURNAL_OFFSET);
        if (!player->ssds[i])
            return error_set(error, ENOMEM, "out of memory");
    }

    struct format_request request = request_for(stage, player->ssds);
    struct uuid uuid;
    request.runtime = &player->clock.runtime;
    int err = array_format(&request, &uuid, error);
    if (err)
        return err;

    struct engine_setup setup = {
        .array = {.runtime = &player->clock.runtime,
                  .ssds = player->ssds,
                  .ssd_count = stage->ssd_count,
                  .facts = &player->facts.store},
        .options = stage->settings->cache,
        .dataless = true,
    };
    setup.options.eviction = run->eviction;
    setup.options.scrub_interval_s = 0;
    return engine_open(&setup, &player->engine, error);
}

static int attach_volumes(struct player *player, struct error *error)
{
    const struct trace *trace = player->stage->trace;
    const struct settings *settings = player->stage->settings;
    for (uint32_t i = 0; i < trace->volume_count; i++) {
        const struct trace_volume *volume = &trace->volumes[i];
        const struct volume_settings *own = settings_volume(settings, volume->name);
        virtual_backend_init(&player->disks[i].backend, &player->clock, volume->size_bytes);
        struct volume_setup setup = {
            .name = volume->name,
            .backend = &player->disks[i].backend.device,
            .options = own ? own->options : settings->base.options,
        };
        int err = engine_attach(player->engine, &setup, &player->disks[i].volume, error);
        if (err)
            return err;
    }
    return 0;
}

static void run_job(struct player *player, enum job job)
{
    for (uint32_t i = 0; i < MAX_STEPS_PER_TURN && engine_step(player->engine, job); i++)
        continue;
}

static void run_jobs(struct player *player)
{
    run_job(player, JOB_COMMIT);
    run_job(player, JOB_RECLAIM);
    run_job(player, JOB_DESTAGE);
    /* It ranks every container for parity, which in a sparse trace would take most of the time. */
    if (player->stage->done_bytes - player->repaired_at_bytes >= player->bytes_per_repair) {
        player->repaired_at_bytes = player->stage->done_bytes;
        run_job(player, JOB_REPAIR);
    }
    player->turn_ns = player->clock.now_ns;
    player->requests_since_turn = 0;
}

static void wait_for(struct player *player, const struct trace_request *request)
{
    const struct stage *stage = player->stage;
    struct virtual_runtime *clock = &player->clock;
    uint64_t due_ns = stage->no_pauses || stage->trace->totals.duration_us == 0
                          ? clock->now_ns + UNPACED_REQUEST_NS
                          : player->started_ns + request->time_us * NS_PER_US;

    for (uint64_t interval_ns = JOB_INTERVAL_NS; player->turn_ns + interval_ns <= due_ns;
         interval_ns *= 4) {
        clock->now_ns = max_u64(clock->now_ns, player->turn_ns + interval_ns);
        run_jobs(player);
    }
    clock->now_ns = max_u64(clock->now_ns, due_ns);
    if (++player->requests_since_turn >= REQUESTS_PER_TURN)
        run_jobs(player);
}

static int submit(struct player *player, const struct trace_request *request)
{
    struct device *device = engine_volume_device(player->disks[request->volume].volume);
    if (request->op == TRACE_FLUSH)
        return device_flush(device);
    if (request->op == TRACE_TRIM)
        return device_trim(device, request->size_bytes, request->offset);

    int err = 0;
    for (uint64_t done = 0; !err && done < request->size_bytes; done += MAX_PIECE_BYTES) {
        uint64_t piece_bytes = min_u64(request->size_bytes - done, MAX_PIECE_BYTES);
        err = request->op == TRACE_READ
                  ? device_read(device, player->buffer, piece_bytes, request->offset + done)
                  : device_write(device, player->buffer, piece_bytes, request->offset + done);
    }
    player->stage->done_bytes += request->size_bytes;
    return err;
}

static int play_requests(struct player *player, struct error *error)
{
    struct stage *stage = player->stage;
    player->started_ns = player->turn_ns = player->clock.now_ns;
    trace_rewind(stage->trace);
    for (uint64_t number = 1; number <= stage->trace->totals.requests; number++) {
        struct trace_request request;
        if (!trace_next(stage->trace, &request))
            return error_set(error, EIO, "cannot read the trace's temporary file; check TMPDIR");
        wait_for(player, &request);
        int err = submit(player, &request);
        if (err)
            return error_set(error, -err, "request %llu of the trace failed: %s",
                             (unsigned long long)number, strerror(-err));
        if (number % REQUESTS_PER_TURN == 0)
            progress_update(&stage->progress, stage->done_bytes, stage->total_bytes);
    }
    /* What is still in staging would reach the flash a moment later. */
    int err = device_flush(engine_volume_device(player->disks[0].volume));
    return err ? error_set(error, -err, "the last flush failed: %s", strerror(-err)) : 0;
}

static void collect(struct player *player, struct run *run)
{
    struct engine_status status;
    engine_status(player->engine, &status);
    run->flash_written_bytes = status.flash_written_bytes;
    run->copied_forward_bytes = status.copied_forward_bytes;
    struct array_plan plan = {status.chunk_bytes, status.journal_bytes, status.flash_bytes};
    run->memory_bytes = engine_memory_bytes(&plan, false);

    for (uint32_t i = 0; i < player->stage->trace->volume_count; i++) {
        struct volume_status volume;
        engine_volume_status(player->disks[i].volume, &volume);
        run->volumes[i] = (struct volume_outcome){volume.read_hit_blocks, volume.read_miss_blocks,
                                                  volume.cached_bytes, volume.backend_read_bytes,
                                                  volume.backend_written_bytes};
        run->total.read_hit_blocks += volume.read_hit_blocks;
        run->total.read_miss_blocks += volume.read_miss_blocks;
        run->total.cached_bytes += volume.cached_bytes;
        run->total.backend_read_bytes += volume.backend_read_bytes;
        run->total.backend_written_bytes += volume.backend_written_bytes;
    }
}

static void release(struct player *player)
{
    if (player->engine)
        engine_free(player->engine);
    for (uint32_t i = 0; i < MAX_SSDS && player->ssds[i]; i++)
        device_close(player->ssds[i]);
    free(player->disks);
    sparse_free(player->buffer, MAX_PIECE_BYTES);
}

int play(struct stage *stage, struct run *run, struct error *error)
{
    struct player player = {
        .stage = stage,
        .disks = calloc(stage->trace->volume_count, sizeof(*player.disks)),
        .buffer = sparse_alloc(MAX_PIECE_BYTES),
        .bytes_per_repair = run->flash_bytes / REPAIRS_PER_CACHEFUL,
        .repaired_at_bytes = stage->done_bytes,
    };
    virtual_runtime_init(&player.clock);
    virtual_facts_init(&player.facts);
    run->volumes = calloc(stage->trace->volume_count, sizeof(*run->volumes));

    if (!player.disks || !player.buffer || !run->volumes) {
        release(&player);
        return error_set(error, ENOMEM, "out of memory");
    }

    int err = open_engine(&player, run, error);
    if (!err)
        err = attach_volumes(&player, error);
    if (!err)
        err = play_requests(&player, error);
    if (!err)
        collect(&player, run);
    release(&player);
    return err;
}
