#include "tests/sim/shape.h"

#include "tests/sim/dice.h"
#include "tests/sim/pattern.h"
#include "tests/sim/report.h"

enum {
    MIN_CHUNKS = 72,
};

static const struct {
    enum feature feature;
    uint32_t percent; /* of the runs */
    const char *name;
} features[] = {
    {FEATURE_KILL, 90, "kill"},
    {FEATURE_POWER_CUT, 95, "power-cut"},
    {FEATURE_CLIENTS, 85, "clients"},
    {FEATURE_JOBS, 90, "jobs"},
    {FEATURE_PREEMPT, 60, "preempt"},
    {FEATURE_TRIM, 70, "trim"},
    {FEATURE_MODES, 65, "modes"},
    {FEATURE_ORDERED, 30, "ordered"},
    {FEATURE_CLASSES, 50, "classes"},
    {FEATURE_DOMAINS, 15, "domains"},
    {FEATURE_VOLUMES, 30, "volumes"},
    {FEATURE_WEAR, 15, "wear"},
    {FEATURE_LOG, 12, "log"},
    {FEATURE_REMOTE, 15, "remote"},
    {FEATURE_ENCRYPTION, 12, "encryption"},
    {FEATURE_ADMIN, 65, "admin"},
    {FEATURE_MEMBERSHIP, 35, "membership"},
    {FEATURE_SSD_FAULTS, 55, "ssd-faults"},
    {FEATURE_CORRUPTION, 35, "corruption"},
    {FEATURE_BACKEND_FAULTS, 30, "backend-faults"},
    {FEATURE_PAST_TOLERANCE, 20, "past-tolerance"},
    {FEATURE_RAID, 20, "raid"},
};

const char *feature_name(uint32_t feature)
{
    for (size_t i = 0; i < COUNT_OF(features); i++) {
        if (features[i].feature == feature)
            return features[i].name;
    }
    return NULL;
}

struct shape shape_plain(uint32_t ssd_count)
{
    struct shape shape = {
        .features = FEATURE_KILL | FEATURE_POWER_CUT | FEATURE_JOBS | FEATURE_TRIM,
        .ssd_count = ssd_count,
        .chunk_bytes = 16 * KIB,
        .journal_bytes = 256 * KIB,
        .options = default_cache_options,
        .volume_count = 1,
        .clients = 1,
        .write_percent = 60,
        .flush_one_in = 6,
        .max_requests = 100,
        .max_request_bytes = 32 * KIB,
    };

    for (uint32_t i = 0; i < SHAPE_MAX_SSDS; i++) {
        shape.ssd_bytes[i] = 2 * MIB;
        shape.domains[i] = "";
    }
    for (uint32_t i = 0; i < SHAPE_MAX_VOLUMES; i++)
        shape.volumes[i] = (struct volume_shape){MIB, false, default_volume_options};
    return shape;
}

static struct protection random_protection(void)
{
    static const struct protection choices[] = {
        {1, 0}, {2, 0}, {2, 0}, {3, 0}, {MIRROR_ALL, 0}, {1, 1}, {1, 2}, {1, 3},
    };
    return choices[dice_below(COUNT_OF(choices))];
}

struct cache_options shape_random_options(const struct shape *shape)
{
    struct cache_options options = default_cache_options;

    for (uint32_t i = 0; i < CLASS_COUNT && shape_has(shape, FEATURE_CLASSES); i++) {
        if (dice_one_in(i == CLASS_DIRTY || i == CLASS_HOT ? 2 : 4))
            options.classes[i] = random_protection();
    }
    options.parity_budget_percent = DICE_PICK(0, 10, 20, 20, 40);
    options.dirty_limit_percent = DICE_PICK(10, 30, 60, 60, 80);
    options.eviction = dice_between(EVICTION_ADAPTIVE, EVICTION_LRU);
    if (shape_has(shape, FEATURE_WEAR))
        options.wear_limit_dwpd = DICE_PICK(0, 1, 1000, 30000);
    options.ssd_timeout_ms = DICE_PICK(2000, 10000);
    options.rejoin_wait_ms = DICE_PICK(0, 1000, 60000);
    options.scrub_interval_s = DICE_PICK(0, 0, 0, 30, 7 * 24 * 3600);
    return options;
}

struct volume_options shape_random_volume_options(const struct shape *shape)
{
    struct volume_options options = default_volume_options;

    options.destage = dice_one_in(3) ? DESTAGE_LAZY : DESTAGE_IDLE;
    options.delta_sync = shape->delta_sync;
    if (shape_has(shape, FEATURE_MODES)) {
        options.mode = DICE_PICK(MODE_WRITEBACK, MODE_WRITEBACK, MODE_WRITEBACK, MODE_WRITEBACK,
                                 MODE_WRITETHROUGH, MODE_WRITETHROUGH, MODE_PASSTHROUGH);
        options.write_allocate = !dice_one_in(4);
        options.sequential_cutoff_bytes = DICE_PICK(0, 32, 128, 65536) * KIB;
    }
    if (shape_has(shape, FEATURE_ORDERED) && !dice_one_in(4)) {
        options.mode = MODE_ORDERED;
        options.lag_limit_s = DICE_PICK(0, 1, 60);
        options.lag_limit_bytes = DICE_PICK(0, 0, 64, 512) * KIB;
    }
    if (shape_has(shape, FEATURE_VOLUMES)) {
        options.min_cache_bytes = DICE_PICK(0, 0, 128) * KIB;
        options.max_cache_bytes = DICE_PICK(0, 0, 512) * KIB;
    }
    return options;
}

static uint64_t choose_ssds(struct shape *shape)
{
    static const char *const domains[] = {"a", "b", "c", ""};
    bool unequal = dice_one_in(3);
    uint64_t flash_bytes = 0;

    shape->ssd_count = DICE_PICK(1, 1, 2, 2, 3, 3, 3, 3, 4, 4, 5, 6);
    shape->chunk_bytes = DICE_PICK(16, 16, 16, 16, 16, 32, 32, 64) * KIB;
    shape->journal_bytes = DICE_PICK(256, 256, 256, 256, 512, 1024) * KIB;
    for (uint32_t i = 0; i < shape->ssd_count; i++) {
        uint64_t chunks_bytes = (MIN_CHUNKS + (unequal ? dice_below(80) : 0)) * shape->chunk_bytes;
        uint64_t odd_bytes = dice_below(8) * SECTOR_BYTES;

        shape->ssd_bytes[i] = shape->journal_bytes + 256 * KIB + chunks_bytes + odd_bytes;
        flash_bytes += chunks_bytes;
        if (shape_has(shape, FEATURE_DOMAINS))
            shape->domains[i] = domains[dice_below(COUNT_OF(domains))];
    }
    return flash_bytes;
}

static void choose_volumes(struct shape *shape, uint64_t flash_bytes)
{
    if (shape_has(shape, FEATURE_VOLUMES))
        shape->volume_count = dice_between(2, SHAPE_MAX_VOLUMES);
    for (uint32_t i = 0; i < shape->volume_count; i++) {
        struct volume_shape *volume = &shape->volumes[i];
        uint64_t size_bytes = flash_bytes * DICE_PICK(5, 30, 100, 150, 250) / 100;

        size_bytes = min_u64(size_bytes, 8 * MIB) / shape->volume_count;
        volume->size_bytes = round_up(size_bytes, BLOCK_BYTES);
        if (dice_one_in(2))
            volume->size_bytes += dice_below(SECTORS_PER_BLOCK) * SECTOR_BYTES;
        if (dice_one_in(4))
            volume->size_bytes += dice_between(PATTERN_MIN_BYTES, SECTOR_BYTES - 1);
        volume->read_only = i > 0 && dice_one_in(8);
        volume->options = shape_random_volume_options(shape);
    }
}

struct shape shape_random(uint32_t allowed_features)
{
    struct shape shape = shape_plain(1);

    shape.features = 0;
    for (size_t i = 0; i < COUNT_OF(features); i++) {
        if (dice_percent(features[i].percent))
            shape.features |= features[i].feature & allowed_features;
    }
    if (!shape_has(&shape, FEATURE_KILL))
        shape.features |= FEATURE_POWER_CUT & allowed_features;

    shape.delta_sync = shape_has(&shape, FEATURE_RAID) && dice_one_in(2);
    choose_volumes(&shape, choose_ssds(&shape));
    shape.options = shape_random_options(&shape);
    shape.clients = shape_has(&shape, FEATURE_CLIENTS) ? dice_between(2, SHAPE_MAX_CLIENTS) : 1;
    shape.write_percent = DICE_PICK(15, 40, 60, 85);
    shape.flush_one_in = DICE_PICK(3, 6, 12, 60);
    shape.max_requests = DICE_PICK(30, 100, 100, 300);
    shape.max_request_bytes = DICE_PICK(8, 32, 64, 256) * KIB;
    shape.preempt_one_in = shape_has(&shape, FEATURE_PREEMPT) ? DICE_PICK(5, 30, 200) : 0;
    shape.stall_one_in = DICE_PICK(0, 30, 300);
    return shape;
}

void shape_trace_options(const struct cache_options *options)
{
    const struct protection *classes = options->classes;

    TRACE("copies+parity %u+%u %u+%u %u+%u %u+%u, budget %u%%, dirty %u%%, eviction %d, wear %g",
          classes[0].copies, classes[0].parity, classes[1].copies, classes[1].parity,
          classes[2].copies, classes[2].parity, classes[3].copies, classes[3].parity,
          options->parity_budget_percent, options->dirty_limit_percent, options->eviction,
          options->wear_limit_dwpd);
}

void shape_trace_volume_options(const struct volume_options *options)
{
    static const char *const modes[] = {"writeback", "writethrough", "ordered", "passthrough"};

    TRACE("%s, allocate %d, lazy %d, cutoff %lu, cache %lu to %lu, lag %u s or %lu",
          modes[options->mode], options->write_allocate, options->destage == DESTAGE_LAZY,
          options->sequential_cutoff_bytes, options->min_cache_bytes, options->max_cache_bytes,
          options->lag_limit_s, options->lag_limit_bytes);
}

void shape_trace(const struct shape *shape)
{
    for (size_t i = 0; i < COUNT_OF(features); i++) {
        if (shape_has(shape, features[i].feature))
            TRACE("feature %s", features[i].name);
    }
    TRACE("chunk %lu, journal %lu, %u clients", shape->chunk_bytes, shape->journal_bytes,
          shape->clients);
    for (uint32_t i = 0; i < shape->ssd_count; i++)
        TRACE("ssd%u: %lu bytes, domain \"%s\"", i, shape->ssd_bytes[i], shape->domains[i]);
    shape_trace_options(&shape->options);
    for (uint32_t i = 0; i < shape->volume_count; i++) {
        TRACE("v%u: %lu bytes%s", i, shape->volumes[i].size_bytes,
              shape->volumes[i].read_only ? ", read-only" : "");
        shape_trace_volume_options(&shape->volumes[i].options);
    }
}
