#include "tests/bench/rig/rig.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "cli/replay/virtual.h"
#include "common/checksum.h"
#include "common/units.h"

enum {
    REQUESTS_PER_CLOCK_READING = 64
};

static struct virtual_facts facts;
static _Alignas(4096) uint8_t buffer[MIB];

void rig_require(int err, const char *what, const struct error *error)
{
    if (!err)
        return;
    (void)fprintf(stderr, "%s: %s\n", what, error ? error->text : strerror(-err));
    exit(EXIT_FAILURE);
}

double rig_number(const char *text)
{
    char *end;
    double number = strtod(text, &end);
    rig_require(*end || !(number > 0) ? -EINVAL : 0, text, NULL);
    return number;
}

double rig_now_s(void)
{
    return (double)runtime_now_ns(runtime_system()) / (double)NS_PER_S;
}

void rig_format(struct rig *rig)
{
    struct format_request request = {
        .runtime = runtime_system(), .ssds = rig->ssds, .ssd_count = RIG_SSDS};
    struct uuid uuid;
    struct error error;
    virtual_facts_init(&facts);
    rig_require(array_format(&request, &uuid, &error), "format", &error);
}

static bool nobody_lives(const struct owner *owner)
{
    (void)owner;
    return false;
}

void rig_start(struct rig *rig)
{
    struct engine_setup setup = {
        .array = {.runtime = runtime_system(),
                  .ssds = rig->ssds,
                  .ssd_count = RIG_SSDS,
                  .facts = &facts.store,
                  .owner_lives = nobody_lives},
        .options = default_cache_options,
        .dataless = rig->dataless,
    };
    struct volume_setup volume = {
        .name = "", .backend = rig->backend, .options = default_volume_options};
    volume.options.sequential_cutoff_bytes = 0;

    struct error error;
    rig_require(engine_open(&setup, &rig->engine, &error), "open", &error);
    rig_require(engine_attach(rig->engine, &volume, &rig->volume, &error), "attach", &error);
    rig_require(engine_start_threads(rig->engine, &error), "threads", &error);
}

void rig_stop(struct rig *rig)
{
    rig_require(engine_stop(rig->engine), "stop", NULL);
    engine_free(rig->engine);
}

static struct volume_status status_of(struct rig *rig)
{
    struct volume_status status;
    engine_volume_status(rig->volume, &status);
    return status;
}

uint64_t rig_cached_bytes(struct rig *rig)
{
    return status_of(rig).cached_bytes;
}

void rig_fill(struct rig *rig)
{
    struct device *device = engine_volume_device(rig->volume);
    for (uint64_t piece = 0; piece < rig->pieces; piece++)
        rig_require(device_read(device, buffer, MIB, piece * rig->spacing_bytes), "fill", NULL);
}

static double time_requests(const struct rig *rig, struct device *device, enum device_op op,
                            uint64_t size_bytes, double seconds)
{
    static uint64_t draws;
    uint64_t count = 0;
    double began_s = rig_now_s();
    double elapsed_s;
    do {
        for (int i = 0; i < REQUESTS_PER_CLOCK_READING; i++, count++) {
            uint64_t offset = hash_u64(++draws) % rig->pieces * rig->spacing_bytes;
            offset += round_down(hash_u64(++draws) % MIB, size_bytes);
            rig_require(op == DEVICE_OP_READ ? device_read(device, buffer, size_bytes, offset)
                                             : device_write(device, buffer, size_bytes, offset),
                        "request", NULL);
        }
        elapsed_s = rig_now_s() - began_s;
    } while (elapsed_s < seconds);
    return elapsed_s * (double)NS_PER_S / (double)count;
}

double rig_time_hits(struct rig *rig, uint64_t size_bytes, double seconds)
{
    struct volume_status before = status_of(rig);
    double each_ns =
        time_requests(rig, engine_volume_device(rig->volume), DEVICE_OP_READ, size_bytes, seconds);
    struct volume_status after = status_of(rig);

    uint64_t misses = after.read_miss_blocks - before.read_miss_blocks;
    uint64_t hits = after.read_hit_blocks - before.read_hit_blocks;
    rig_require(misses > hits / 1000 ? -ENODATA : 0, "some of the hits were misses", NULL);
    return each_ns;
}

double rig_time_writes(struct rig *rig, uint64_t size_bytes, double seconds)
{
    return time_requests(rig, engine_volume_device(rig->volume), DEVICE_OP_WRITE, size_bytes,
                         seconds);
}

double rig_time_backend(struct rig *rig, uint64_t size_bytes, double seconds)
{
    return time_requests(rig, rig->backend, DEVICE_OP_READ, size_bytes, seconds);
}
