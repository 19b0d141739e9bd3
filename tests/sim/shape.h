/* The configuration of one run. Each seed gets its own, and its own mix of what goes on. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "common/options.h"

/* What can be left out of all runs, to narrow a failure down. */
enum feature {
    FEATURE_KILL = 1 << 0,
    FEATURE_POWER_CUT = 1 << 1,
    FEATURE_CLIENTS = 1 << 2, /* more than one */
    FEATURE_JOBS = 1 << 3,
    FEATURE_PREEMPT = 1 << 4,
    FEATURE_TRIM = 1 << 5, /* with zero, prefetch and extents */
    FEATURE_MODES = 1 << 6,
    FEATURE_ORDERED = 1 << 7,
    FEATURE_CLASSES = 1 << 8,
    FEATURE_DOMAINS = 1 << 9,
    FEATURE_VOLUMES = 1 << 10,
    FEATURE_WEAR = 1 << 11,
    FEATURE_LOG = 1 << 12,
    FEATURE_REMOTE = 1 << 13,
    FEATURE_ENCRYPTION = 1 << 14,
    FEATURE_ADMIN = 1 << 15,
    FEATURE_MEMBERSHIP = 1 << 16,
    FEATURE_SSD_FAULTS = 1 << 17,
    FEATURE_CORRUPTION = 1 << 18,
    FEATURE_BACKEND_FAULTS = 1 << 19,
    FEATURE_PAST_TOLERANCE = 1 << 20,
    FEATURE_RAID = 1 << 21, /* beneath the first volume */
    FEATURE_END = 1 << 22,
};
#define ALL_FEATURES ((uint32_t)FEATURE_END - 1)

const char *feature_name(uint32_t feature);

enum {
    SHAPE_MAX_SSDS = 6,
    SHAPE_MAX_VOLUMES = 3,
    SHAPE_MAX_CLIENTS = 6,
};

struct volume_shape {
    uint64_t size_bytes;
    bool read_only;
    struct volume_options options;
};

struct shape {
    uint32_t features; /* those that this run uses */
    uint32_t ssd_count;
    uint64_t ssd_bytes[SHAPE_MAX_SSDS];
    const char *domains[SHAPE_MAX_SSDS];
    uint64_t chunk_bytes;
    uint64_t journal_bytes;
    struct cache_options options;
    uint32_t volume_count;
    struct volume_shape volumes[SHAPE_MAX_VOLUMES];
    bool delta_sync;

    uint32_t clients;
    uint32_t write_percent;
    uint32_t flush_one_in;
    uint32_t max_requests; /* between two crashes */
    uint64_t max_request_bytes;
    uint32_t preempt_one_in;
    uint32_t stall_one_in;
};

static inline bool shape_has(const struct shape *shape, uint32_t feature)
{
    return (shape->features & feature) != 0;
}

/* Equal SSDs, one small volume, one client and default settings. */
struct shape shape_plain(uint32_t ssd_count);
struct shape shape_random(uint32_t allowed_features);
struct cache_options shape_random_options(const struct shape *shape);
struct volume_options shape_random_volume_options(const struct shape *shape);

void shape_trace(const struct shape *shape);
void shape_trace_options(const struct cache_options *options);
void shape_trace_volume_options(const struct volume_options *options);
