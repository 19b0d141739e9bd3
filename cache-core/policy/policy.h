/* The policy decides what enters the cache and what stays: admission, eviction, wear and the
 * volumes' shares. It only advises. Nothing that it says can cost data, and it does no I/O.
 *
 * Calls in the first group come from any thread at once, and take no lock that all requests share.
 * The others come one at a time, under the cache's lock, and take time independent of its size.
 * It has 3.5 bytes of memory per slot.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#include "cache-core/key.h"
#include "common/options.h"
#include "common/runtime.h"

struct policy;

enum placement {
    PLACE_NOWHERE,
    PLACE_COLD, /* which open container takes the block */
    PLACE_HOT,
};

enum arrival {
    ARRIVAL_READ_MISS,
    ARRIVAL_WRITE_MISS,
    ARRIVAL_WRITE_HIT,
    ARRIVAL_COPY_FORWARD,
    ARRIVAL_RESTART, /* found on flash at start-up */
};

enum departure {
    DEPARTURE_SUPERSEDED, /* overwritten or copied forward; the new slot has just arrived */
    DEPARTURE_INVALIDATED,
    DEPARTURE_EVICTED,
};

struct slot_run {
    slot_t first;
    uint32_t count;
};

/* What the policy may ask of the cache, under the cache's lock. */
struct policy_host {
    /* False for a slot that holds nothing. */
    bool (*slot_key)(struct policy_host *host, slot_t slot, block_key_t *key);
    /* False for a container that cannot go just now: it is mostly dirty or pinned, or frees no
     * space on the SSD that is short of it. */
    bool (*evictable)(struct policy_host *host, container_id_t container);
};

struct policy_setup {
    struct runtime *runtime;
    struct policy_host *host;
    struct cache_options options;
    uint64_t flash_blocks;    /* the array's size now, for sizing tables */
    uint64_t slot_limit;      /* no slot reaches it; far above those in use, which are the lowest */
    uint32_t container_limit; /* likewise */
};

struct policy *policy_create(const struct policy_setup *setup);
void policy_free(struct policy *policy);
uint64_t policy_memory_bytes(uint64_t flash_blocks);

/* From any thread */

/* What the policy makes of a request. The cache hands it back with each of the request's blocks, or
 * passes NULL for a block that no client asked for. */
struct policy_hint {
    bool bypass; /* it continues a run past the sequential cutoff */
    uint64_t size_bytes;
    uint64_t run_bytes; /* of its stream, before it */
    uint64_t last_block;
};

/* Hears of every client read and write. */
struct policy_hint policy_request(struct policy *policy, uint32_t volume, uint64_t size_bytes,
                                  uint64_t offset, bool is_write);
void policy_hit(struct policy *policy, container_id_t container, slot_t slot, block_key_t key,
                const struct policy_hint *hint);
/* Optional, and only for speed: policy_admit() will be asked about this uncached block soon. */
void policy_expect(struct policy *policy, block_key_t key);
/* Asked once for each block of a read miss or write that its mode would cache. `old` is the slot
 * of a write hit. One refused block sends the whole write round the cache, at the disk's speed. */
enum placement policy_admit(struct policy *policy, block_key_t key, enum arrival arrival,
                            slot_t old, const struct policy_hint *hint);
/* False while the wear limit rules out writes that can wait: parity, refetch, rebalancing. */
bool policy_may_wear(struct policy *policy);

/* Under the cache's lock */

/* `old` is the slot that it supersedes, or NO_SLOT. An overwrite that staging absorbs has
 * slot == old, and no departure follows. */
void policy_arrived(struct policy *policy, container_id_t container, slot_t slot, block_key_t key,
                    enum arrival arrival, slot_t old, const struct policy_hint *hint);
void policy_departed(struct policy *policy, container_id_t container, slot_t slot, block_key_t key,
                     enum departure departure);
/* The container takes no more blocks, and may be evicted. It has at most four runs. */
void policy_sealed(struct policy *policy, container_id_t container, const struct slot_run *runs,
                   uint32_t run_count, bool hot);
/* All its blocks have departed. The cache frees empty containers without asking. */
void policy_freed(struct policy *policy, container_id_t container);

/* The sealed, evictable container to reclaim next, or NO_CONTAINER to let the cache choose. */
container_id_t policy_victim(struct policy *policy);
/* Whether a block of the container being reclaimed is copied forward. Dirty and pinned blocks are
 * copied whatever it says, and the cache stops copying the others at three quarters full. */
enum placement policy_keep(struct policy *policy, slot_t slot, block_key_t key);

struct policy_gauges {
    uint64_t flash_bytes;         /* of the online SSDs */
    uint64_t overhead_bytes;      /* the rest of those SSDs: superblocks and journal */
    uint64_t room_blocks;         /* how many more clean blocks fit before anything is evicted */
    uint64_t flash_written_bytes; /* since the process began: data, copies, parity and metadata */
};
/* Called after each commit, each new chunk and each reclaim, every few hundred blocks that miss
 * or are written, and some ten times a second. */
void policy_update(struct policy *policy, const struct policy_gauges *gauges);
/* May take time in proportion to the number of containers. */
void policy_set_options(struct policy *policy, const struct cache_options *options);

/* `options` is NULL when the volume is forgotten. Blocks may arrive before the first call. */
int policy_set_volume(struct policy *policy, uint32_t volume, const struct volume_options *options);
/* The blocks that the volume is entitled to. */
uint64_t policy_volume_share(struct policy *policy, uint32_t volume);
/* Higher for a volume that is nearer to losing blocks; destage serves that one first. */
uint64_t policy_volume_pressure(struct policy *policy, uint32_t volume);
/* True while the cache should reclaim even though it has room: a volume is over its maximum. */
bool policy_wants_reclaim(struct policy *policy);

/* The wear limit's account, which the journal keeps across restarts. */
struct wear_account {
    int64_t credit_bytes;
    uint64_t wall_s; /* when it was so; 0 for a new array */
};
struct wear_account policy_wear_account(struct policy *policy);
void policy_restore_wear(struct policy *policy, struct wear_account account);
