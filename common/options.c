#include "common/options.h"

#include "common/units.h"

const struct cache_options default_cache_options = {
    .classes = {{MIRROR_ALL, 0}, {3, 0}, {1, 2}, {1, 0}},
    .parity_budget_percent = 20,
    .dirty_limit_percent = 60,
    .eviction = EVICTION_ADAPTIVE,
    .ssd_timeout_ms = 10000,
    .rejoin_wait_ms = 60000,
    .scrub_interval_s = 7 * 24 * 3600,
};

const struct volume_options default_volume_options = {
    .mode = MODE_WRITEBACK,
    .write_allocate = true,
    .destage = DESTAGE_IDLE,
    .sequential_cutoff_bytes = 64 * MIB,
    .lag_limit_s = 60,
};
