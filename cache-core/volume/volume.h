/* A volume is one backend with its share of the cache. Its fields are under the cache's lock, but
 * for the atomic ones and those that are fixed while it is attached. */
#pragma once

#include "cache-core/cache.h"
#include "cache-core/shelf.h"
#include "cache-core/tag.h"
#include "common/log.h"

/* A volume is cut into regions, coarse enough for a bit or a count each. */
enum {
    REGIONS = 1024,
    SAMPLE_BLOCKS = 16,
};

struct region_set {
    uint64_t words[REGIONS / 64];
};

struct region_counts {
    _Atomic uint32_t cached;
    _Atomic uint32_t dirty;
};

enum fingerprint_parts {
    FINGERPRINT_STAMP = 1,
    FINGERPRINT_FIRST = 2,
    FINGERPRINT_LAST = 4,
};

/* What the backend looked like. A part is durably voided before Larder itself changes it. */
struct fingerprint {
    uint8_t valid; /* enum fingerprint_parts */
    struct device_identity identity;
    uint32_t first_check; /* of its first block */
    uint32_t last_check;
};

/* What the journal keeps of a volume. */
struct volume_record {
    uint32_t id;
    char name[VOLUME_NAME_BYTES];
    uint64_t size_bytes;
    uint8_t region_shift;
    bool ordered;       /* its dirty blocks have epochs */
    bool owes_an_error; /* the backend has lost writes, and no client's flush has failed for it */
    struct fingerprint fingerprint;
    /* Where the backend has unflushed changes that went round the cache. After a power cut, the
     * clean blocks there may differ from it, and are dropped. */
    struct region_set intents;
};

struct backend_gate {
    struct device *device; /* NULL until the volume is attached */
    struct list changes;   /* in flight */
    uint64_t change_count;
    uint64_t change_round;     /* must be durable before a change begins */
    struct region_set touched; /* since the last flush began */
    bool flushing;
    uint64_t flushes_begun;
    uint64_t flushes_ended;
    int flush_result;
    uint64_t failures;       /* of flushes, each of which may have lost writes */
    uint64_t drops;          /* those that were the first to cover some direct change */
    _Atomic uint32_t losses; /* those that came while direct changes were unflushed */
    uint64_t loss_reports;   /* to clients */
    bool tidying;
    uint64_t changed_ns;
    uint64_t flushed_ns;
    _Atomic uint64_t client_ns; /* when a client last needed it */
    _Atomic uint32_t clients;   /* that need it now */
    _Atomic uint64_t read_bytes;
    _Atomic uint64_t written_bytes;
};

struct destager {
    uint64_t search_from; /* no container of a lower `dirty_number` has a block to destage */
    bool busy;            /* one thread at a time has the role */
    uint32_t candidates;  /* wait for the role, and go before background work */
    bool pressed;         /* by a limit, so that it does not wait for the backend to be idle */
    bool failing;         /* the backend refuses */
    bool stuck;           /* it found nothing that it could write */
    bool accepts_loss;
    uint64_t marked_round; /* has the last clean marks */
    struct batch *batch;
    uint64_t failing_since_ns;
    uint64_t backoff_ns;
    uint64_t rest_until_ns;
    uint64_t block_ns;      /* what a block has cost lately */
    uint64_t next_write_ns; /* when the throttle lets the next writer go */
    uint64_t dirty_since_ns;
    uint64_t destaged_bytes;
};

struct tag_list {
    struct tag *items; /* ascending and apart */
    uint32_t count;
    uint32_t recorded; /* how many the journal has of the list that it is taking */
};

struct volume {
    struct device device;
    struct cache *cache;
    struct engine *engine; /* set when it is attached */
    struct list link;
    struct volume_record record;
    struct volume_options options;
    struct backend_gate backend;
    struct destager destager;
    struct claims *claims;         /* of requests, on blocks */
    struct claims *backend_claims; /* of those who write the backend; taken after `claims` */
    struct order *order;           /* NULL unless ordered or held */
    struct delta *delta;           /* NULL unless parity is deferred */
    struct shelf shelf;
    struct tag_list tags;

    bool serving;   /* attached, and not being removed */
    uint32_t users; /* background work that needs it to stay attached */
    bool held;
    uint32_t hold_place; /* in the order: where the backend stays while it is held */
    bool phase;
    bool cleaning;          /* a thread is in delta_step() */
    bool prefetching;       /* a thread is at it */
    uint8_t prefetch_flags; /* of the tags that are still to be fetched */
    uint64_t prefetch_offset;
    uint64_t prefetch_budget_bytes;
    uint64_t written_ns;
    _Atomic bool ignores_clean; /* in pass-through mode */

    uint64_t cached_blocks;
    uint64_t dirty_blocks[2]; /* by phase; not the lost */
    uint64_t lost_blocks;
    uint64_t lost_sectors;
    uint64_t found_blocks; /* were lost, and then were not; it only rises */
    uint64_t shelved_blocks;
    uint64_t base_blocks;
    uint64_t trimmed_dirty_blocks;
    _Atomic uint64_t read_hit_blocks;
    _Atomic uint64_t read_miss_blocks;
    _Atomic uint64_t written_blocks;
    _Atomic uint64_t bypassed_blocks;
    struct log_limit loss_log_limit;

    /* Clean blocks found at start-up, to compare with the backend. */
    uint64_t samples[SAMPLE_BLOCKS];
    uint64_t sample_candidates;
    struct region_counts regions[REGIONS];
};

/* Locked. Makes an empty volume under this number. */
struct volume *volume_create(struct cache *cache, uint32_t id);
/* Locked, unless the cache is being freed. */
void volume_free(struct volume *volume);
uint8_t volume_region_shift(uint64_t size_bytes);

/* Locked. Ends a use by background work. */
void volume_let_go(struct volume *volume);

static inline block_key_t volume_key(const struct volume *volume, uint64_t block)
{
    return make_key(volume->record.id, SPACE_DATA, block);
}

static inline bool volume_is_data_key(const struct volume *volume, block_key_t key)
{
    return key == volume_key(volume, key_block(key));
}

static inline uint64_t volume_dirty_blocks(const struct volume *volume)
{
    return volume->dirty_blocks[0] + volume->dirty_blocks[1];
}

/* A volume that has grown wraps round. */
static inline uint32_t volume_region(const struct volume *volume, uint64_t block)
{
    return (uint32_t)((block >> volume->record.region_shift) % REGIONS);
}

/* The first block of the next region. */
static inline uint64_t volume_region_end(const struct volume *volume, uint64_t block)
{
    return ((block >> volume->record.region_shift) + 1) << volume->record.region_shift;
}

static inline bool region_set_has(const struct region_set *set, uint32_t region)
{
    return set->words[region / 64] >> region % 64 & 1;
}

static inline bool region_set_is_empty(const struct region_set *set)
{
    uint64_t any = 0;
    for (size_t i = 0; i < COUNT_OF(set->words); i++)
        any |= set->words[i];
    return !any;
}

/* The blocks that a byte range touches. */
struct span {
    uint64_t first;
    uint64_t end;
};

static inline struct span span_of(uint64_t size_bytes, uint64_t offset)
{
    return (struct span){offset / BLOCK_BYTES, divide_up(offset + size_bytes, BLOCK_BYTES)};
}

#define WHOLE_VOLUME ((struct span){0, UINT64_C(1) << KEY_BLOCK_BITS})
