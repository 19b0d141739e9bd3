/* The least that a cache can be and still drive the policy: containers of keys, with no data, no
 * redundancy and a clock that the test moves. Many threads may read and write at once.
 */
#pragma once

#include "cache-core/policy/policy.h"

enum {
    TOY_CONTAINER_BLOCKS = 32,
    TOY_CONTAINERS = 128,
    TOY_BLOCKS = TOY_CONTAINERS * TOY_CONTAINER_BLOCKS,
    TOY_VOLUMES = 3,
    TOY_VOLUME_BLOCKS = 64 * TOY_BLOCKS,
};

struct toy_container {
    uint32_t filled;
    uint32_t live;
    bool in_use;
    bool pinned; /* not evictable */
};

struct toy_cache {
    struct policy_host host;
    struct runtime runtime;
    struct policy *policy;
    struct cache_options options;
    pthread_mutex_t lock;
    uint64_t now_ns;

    uint64_t written_blocks; /* to flash */
    uint64_t offered_blocks;
    uint64_t reclaims;
    uint64_t held_blocks[TOY_VOLUMES];
    uint32_t free_containers;
    container_id_t open[2];
    struct toy_container containers[TOY_CONTAINERS];
    block_key_t keys[TOY_BLOCKS];
    bool live[TOY_BLOCKS];
    uint32_t slots_plus_one[TOY_VOLUMES][TOY_VOLUME_BLOCKS];
};

/* Has volume 0, with no sequential cutoff. */
struct toy_cache *toy_create(enum eviction eviction);
void toy_free(struct toy_cache *toy);
void toy_set_options(struct toy_cache *toy, const struct cache_options *options);
void toy_set_volume(struct toy_cache *toy, uint32_t volume, struct volume_options options);
void toy_pass_time(struct toy_cache *toy, uint64_t duration_ns);

/* True for a hit. */
bool toy_read(struct toy_cache *toy, uint32_t volume, uint64_t block);
/* False if it went round the cache. */
bool toy_write(struct toy_cache *toy, uint32_t volume, uint64_t block);
/* NO_CONTAINER for a block that is not cached. */
container_id_t toy_container_of(struct toy_cache *toy, uint32_t volume, uint64_t block);
