/* The values that steer the engine. The table in settings.c gives each its key and its help. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum data_class {
    CLASS_METADATA,
    CLASS_DIRTY,
    CLASS_HOT,
    CLASS_COLD,
    CLASS_COUNT,
};

enum {
    MAX_SSDS = 16,
    /* After a crash in a replacement, the old SSD and the new one are both members. */
    MAX_LISTED_SSDS = MAX_SSDS + 1,
    MAX_PARITY = 4,
    MIRROR_ALL = 255,
    MAX_VOLUMES = 2047,
    VOLUME_NAME_BYTES = 128, /* with the terminator */
    DOMAIN_NAME_BYTES = 32,
};

/* `none` is one copy and no parity. At most one of the two adds redundancy. */
struct protection {
    uint8_t copies; /* in all, or MIRROR_ALL */
    uint8_t parity;
};

/* How many failure domains may be lost. */
static inline uint32_t protection_tolerance(struct protection protection)
{
    return protection.copies - 1U + protection.parity;
}

enum eviction {
    EVICTION_ADAPTIVE,
    EVICTION_PANNIER,
    EVICTION_S2LRU,
    EVICTION_LRU,
};

struct cache_options {
    struct protection classes[CLASS_COUNT];
    uint32_t parity_budget_percent;
    uint32_t dirty_limit_percent;
    enum eviction eviction;
    double wear_limit_dwpd;    /* 0: off */
    bool wear_cutoff;          /* at the limit, stop caching instead of narrowing admission */
    uint32_t ssd_timeout_ms;   /* an SSD that takes longer over one request is taken out */
    uint32_t rejoin_wait_ms;   /* how long clean data waits for a remote SSD to come back */
    uint32_t scrub_interval_s; /* 0: off */
    bool salvage;              /* start from what is left of a journal damaged on every SSD */
};

enum write_mode {
    MODE_WRITEBACK,
    MODE_WRITETHROUGH,
    MODE_ORDERED,
    MODE_PASSTHROUGH,
};

enum destage_trigger {
    DESTAGE_IDLE,
    DESTAGE_LAZY,
};

/* What to do with dirty data when the backend is not as Larder left it. */
enum backend_changed {
    BACKEND_CHANGED_REFUSE,
    BACKEND_CHANGED_KEEP,
    BACKEND_CHANGED_DISCARD,
};

struct volume_options {
    enum write_mode mode;
    bool write_allocate;
    enum destage_trigger destage;
    uint64_t sequential_cutoff_bytes; /* 0: off */
    uint64_t min_cache_bytes;
    uint64_t max_cache_bytes; /* 0: no maximum */
    uint32_t lag_limit_s;     /* in ordered mode; 0: off */
    uint64_t lag_limit_bytes; /* in ordered mode; 0: off */
    bool delta_sync;
    bool delta_whole_blocks; /* cache each new version whole, for comparison with deltas */
    enum backend_changed backend_changed;
};

extern const struct cache_options default_cache_options;
extern const struct volume_options default_volume_options;
