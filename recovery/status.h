/* A reading of the engine's health and counters. Counters start at zero with the process. */
#pragma once

#include "cache-core/delta/delta.h"
#include "redundancy/array-setup.h"

enum health {
    HEALTH_HEALTHY,    /* every member is online, and everything has its redundancy */
    HEALTH_DEGRADED,   /* a member is out, and nothing more can be rebuilt */
    HEALTH_REBUILDING, /* redundancy is being restored */
    HEALTH_FAILED,     /* dirty data is lost */
};

enum member_health {
    MEMBER_HEALTH_ONLINE,
    MEMBER_HEALTH_JOINING,
    MEMBER_HEALTH_LEAVING,
    MEMBER_HEALTH_FAILED,
    MEMBER_HEALTH_MISSING,
};

struct member_status {
    char name[MEMBER_NAME_BYTES];
    char domain[DOMAIN_NAME_BYTES];
    const struct device *device; /* NULL when missing */
    enum member_health health;
    bool is_log;
    uint64_t size_bytes;
    uint64_t used_bytes;
    uint64_t read_bytes;
    uint64_t written_bytes;
    uint64_t reads;
    uint64_t writes;
    uint64_t io_errors;
    uint64_t checksum_errors;
    uint64_t read_latency_ns; /* a moving average */
};

struct class_status {
    struct protection protection; /* in force: the setting, reduced to fit the array */
    uint32_t tolerated_failures;  /* how many more devices may fail, by its weakest container */
    uint64_t bytes;               /* live data */
    uint64_t redundancy_bytes;    /* flash taken by its copies and parity */
    uint64_t degraded_bytes;      /* live data that is waiting for rebuild */
    uint64_t rebuilt_bytes;
};

struct scrub_status {
    bool running;
    uint64_t passes;     /* completed */
    uint64_t done_bytes; /* this and the rest: of the running pass, or else of the last */
    uint64_t total_bytes;
    uint64_t repaired_blocks;
    uint64_t dropped_blocks; /* clean, and beyond repair */
    uint64_t lost_blocks;    /* dirty, and beyond repair */
};

struct engine_status {
    struct uuid uuid;
    enum health health;
    bool passing_through; /* no SSD is left */
    bool whole;           /* no rebuild, join or move is waiting: what `larder wait` waits for */
    const char *cipher;   /* NULL when not encrypted */
    uint64_t chunk_bytes;
    uint64_t journal_bytes;
    uint64_t journal_used_bytes;
    uint64_t flash_bytes; /* the chunks of the online SSDs */
    uint64_t free_bytes;
    uint64_t cached_bytes;
    uint64_t dirty_bytes;
    uint64_t dirty_limit_bytes; /* of data, without its copies */
    uint64_t lost_bytes;
    uint64_t memory_bytes;
    uint64_t flash_written_bytes; /* data, copies, parity and metadata */
    uint64_t copied_forward_bytes;
    uint64_t evicted_bytes;
    uint64_t repaired_blocks;
    uint64_t reconstructed_blocks; /* read from parity */
    uint64_t commits;
    uint64_t rebuild_left_s;
    int64_t wear_credit_bytes;
    struct scrub_status scrub;
    struct class_status classes[CLASS_COUNT];
    struct member_status members[MAX_MEMBERS];
    uint32_t member_count;
    /* Volumes that the array knows, attached or not, that have dirty data but no backend now. */
    uint32_t unattached_dirty_volumes;
};

struct volume_status {
    struct volume_options options;
    bool backend_failing;
    bool held; /* by a checkpoint */
    /* 0 unless the backend has dropped direct writes and no client's flush has failed for it yet.
     * Each further drop gives a higher number. */
    uint64_t untold_drop;
    uint64_t size_bytes;
    uint64_t cached_bytes;
    uint64_t share_bytes; /* the space that its recent activity entitles it to */
    uint64_t dirty_bytes;
    uint64_t lost_bytes;
    uint64_t lag_s;
    uint64_t read_hit_blocks;
    uint64_t read_miss_blocks;
    uint64_t written_blocks;  /* by clients */
    uint64_t bypassed_blocks; /* of those, the ones that went round the cache */
    uint64_t destaged_bytes;
    uint64_t trimmed_dirty_bytes; /* that never had to be destaged */
    uint64_t backend_read_bytes;
    uint64_t backend_written_bytes;
    uint64_t tags;
    struct delta_status delta;
};

/* Where the bytes of a range are. */
struct range_status {
    uint64_t uncached_bytes;
    uint64_t cached_bytes;          /* a copy is online */
    uint64_t reconstructible_bytes; /* only through parity */
    uint64_t lost_bytes;
    uint64_t dirty_bytes; /* the part of the cached and reconstructible bytes that is dirty */
    uint64_t class_bytes[CLASS_COUNT];
};
