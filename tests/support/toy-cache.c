#include "tests/support/toy-cache.h"

#include <assert.h>
#include <stdlib.h>

#include "common/units.h"

enum {
    RESERVE_CONTAINERS = 3,
    OFFERS_PER_UPDATE = 64,
};

static struct toy_cache *toy_of_runtime(struct runtime *runtime)
{
    return (struct toy_cache *)((char *)runtime - offsetof(struct toy_cache, runtime));
}

static uint64_t toy_now_ns(struct runtime *runtime)
{
    return toy_of_runtime(runtime)->now_ns;
}

static uint64_t toy_wall_s(struct runtime *runtime)
{
    return 1000000 + toy_now_ns(runtime) / NS_PER_S;
}

static bool slot_key(struct policy_host *host, slot_t slot, block_key_t *key)
{
    *key = ((struct toy_cache *)host)->keys[slot];
    return ((struct toy_cache *)host)->live[slot];
}

static bool evictable(struct policy_host *host, container_id_t container)
{
    return !((struct toy_cache *)host)->containers[container].pinned;
}

static uint32_t *index_entry(struct toy_cache *toy, block_key_t key)
{
    return &toy->slots_plus_one[key_volume(key)][key_block(key)];
}

static void update(struct toy_cache *toy)
{
    struct policy_gauges gauges = {
        .flash_bytes = TOY_BLOCKS * BLOCK_BYTES,
        .room_blocks = minus_u64(toy->free_containers, RESERVE_CONTAINERS) * TOY_CONTAINER_BLOCKS,
        .flash_written_bytes = toy->written_blocks * BLOCK_BYTES,
    };
    policy_update(toy->policy, &gauges);
}

static void depart(struct toy_cache *toy, slot_t slot, enum departure departure)
{
    container_id_t id = slot / TOY_CONTAINER_BLOCKS;
    struct toy_container *container = &toy->containers[id];
    policy_departed(toy->policy, id, slot, toy->keys[slot], departure);
    toy->live[slot] = false;
    toy->held_blocks[key_volume(toy->keys[slot])]--;
    if (departure != DEPARTURE_SUPERSEDED)
        *index_entry(toy, toy->keys[slot]) = 0;
    if (--container->live == 0 && container->filled == TOY_CONTAINER_BLOCKS) {
        policy_freed(toy->policy, id);
        *container = (struct toy_container){0};
        toy->free_containers++;
    }
}

static container_id_t open_container(struct toy_cache *toy, bool hot)
{
    if (toy->open[hot] == NO_CONTAINER) {
        assert(toy->free_containers > 0);
        for (toy->open[hot] = 0; toy->containers[toy->open[hot]].in_use; toy->open[hot]++)
            continue;
        toy->containers[toy->open[hot]].in_use = true;
        toy->free_containers--;
    }
    return toy->open[hot];
}

static void insert(struct toy_cache *toy, block_key_t key, enum placement placement,
                   enum arrival arrival, const struct policy_hint *hint)
{
    bool hot = placement == PLACE_HOT;
    container_id_t id = open_container(toy, hot);
    struct toy_container *container = &toy->containers[id];
    slot_t slot = id * TOY_CONTAINER_BLOCKS + container->filled++;
    slot_t old = *index_entry(toy, key) - 1;

    container->live++;
    toy->keys[slot] = key;
    toy->live[slot] = true;
    toy->written_blocks++;
    toy->held_blocks[key_volume(key)]++;
    *index_entry(toy, key) = slot + 1;
    policy_arrived(toy->policy, id, slot, key, arrival, old, hint);
    if (old != NO_SLOT)
        depart(toy, old, DEPARTURE_SUPERSEDED);
    if (container->filled == TOY_CONTAINER_BLOCKS) {
        struct slot_run run = {id * TOY_CONTAINER_BLOCKS, TOY_CONTAINER_BLOCKS};
        policy_sealed(toy->policy, id, &run, 1, hot);
        toy->open[hot] = NO_CONTAINER;
    }
}

static void reclaim_one(struct toy_cache *toy)
{
    container_id_t victim = policy_victim(toy->policy);
    for (container_id_t id = 0; victim == NO_CONTAINER; id++) {
        if (toy->containers[id].filled == TOY_CONTAINER_BLOCKS && !toy->containers[id].pinned)
            victim = id;
    }
    assert(toy->containers[victim].filled == TOY_CONTAINER_BLOCKS);
    assert(!toy->containers[victim].pinned);

    uint32_t copies = 0;
    for (uint32_t i = 0; i < TOY_CONTAINER_BLOCKS; i++) {
        slot_t slot = victim * TOY_CONTAINER_BLOCKS + i;
        if (!toy->live[slot])
            continue;
        enum placement placement = policy_keep(toy->policy, slot, toy->keys[slot]);
        if (placement != PLACE_NOWHERE && copies++ < TOY_CONTAINER_BLOCKS * 3 / 4)
            insert(toy, toy->keys[slot], placement, ARRIVAL_COPY_FORWARD, NULL);
        else
            depart(toy, slot, DEPARTURE_EVICTED);
    }
    toy->reclaims++;
    update(toy);
}

static void reclaim(struct toy_cache *toy)
{
    while (toy->free_containers < RESERVE_CONTAINERS || policy_wants_reclaim(toy->policy))
        reclaim_one(toy);
}

struct toy_cache *toy_create(enum eviction eviction)
{
    struct toy_cache *toy = calloc(1, sizeof(*toy));
    assert(toy);
    toy->host = (struct policy_host){slot_key, evictable};
    toy->runtime = (struct runtime){.now_ns = toy_now_ns, .wall_s = toy_wall_s};
    toy->options.eviction = eviction;
    toy->free_containers = TOY_CONTAINERS;
    toy->open[0] = toy->open[1] = NO_CONTAINER;
    pthread_mutex_init(&toy->lock, NULL);
    struct policy_setup setup = {&toy->runtime, &toy->host, toy->options,
                                 TOY_BLOCKS,    TOY_BLOCKS, TOY_CONTAINERS};
    toy->policy = policy_create(&setup);
    assert(toy->policy);
    toy_set_volume(toy, 0, (struct volume_options){0});
    return toy;
}

void toy_free(struct toy_cache *toy)
{
    policy_free(toy->policy);
    pthread_mutex_destroy(&toy->lock);
    free(toy);
}

void toy_set_options(struct toy_cache *toy, const struct cache_options *options)
{
    LOCK_SCOPE(&toy->lock);
    toy->options = *options;
    policy_set_options(toy->policy, options);
}

void toy_set_volume(struct toy_cache *toy, uint32_t volume, struct volume_options options)
{
    LOCK_SCOPE(&toy->lock);
    if (policy_set_volume(toy->policy, volume, &options))
        abort();
}

void toy_pass_time(struct toy_cache *toy, uint64_t duration_ns)
{
    LOCK_SCOPE(&toy->lock);
    toy->now_ns += duration_ns;
    update(toy);
    reclaim(toy);
}

static slot_t find(struct toy_cache *toy, block_key_t key)
{
    LOCK_SCOPE(&toy->lock);
    return *index_entry(toy, key) - 1;
}

container_id_t toy_container_of(struct toy_cache *toy, uint32_t volume, uint64_t block)
{
    slot_t slot = find(toy, make_key(volume, SPACE_DATA, block));
    return slot == NO_SLOT ? NO_CONTAINER : slot / TOY_CONTAINER_BLOCKS;
}

static bool offer(struct toy_cache *toy, block_key_t key, enum arrival arrival, slot_t old,
                  const struct policy_hint *hint)
{
    enum placement placement =
        hint->bypass ? PLACE_NOWHERE : policy_admit(toy->policy, key, arrival, old, hint);

    LOCK_SCOPE(&toy->lock);
    if (placement != PLACE_NOWHERE)
        insert(toy, key, placement, arrival, hint);
    else if (arrival != ARRIVAL_READ_MISS && *index_entry(toy, key))
        depart(toy, *index_entry(toy, key) - 1, DEPARTURE_INVALIDATED);
    if (++toy->offered_blocks % OFFERS_PER_UPDATE == 0)
        update(toy);
    reclaim(toy);
    return placement != PLACE_NOWHERE;
}

bool toy_read(struct toy_cache *toy, uint32_t volume, uint64_t block)
{
    struct policy_hint hint =
        policy_request(toy->policy, volume, BLOCK_BYTES, block * BLOCK_BYTES, false);
    block_key_t key = make_key(volume, SPACE_DATA, block);
    slot_t slot = find(toy, key);
    if (slot != NO_SLOT)
        policy_hit(toy->policy, slot / TOY_CONTAINER_BLOCKS, slot, key, &hint);
    else
        offer(toy, key, ARRIVAL_READ_MISS, NO_SLOT, &hint);
    return slot != NO_SLOT;
}

bool toy_write(struct toy_cache *toy, uint32_t volume, uint64_t block)
{
    struct policy_hint hint =
        policy_request(toy->policy, volume, BLOCK_BYTES, block * BLOCK_BYTES, true);
    block_key_t key = make_key(volume, SPACE_DATA, block);
    slot_t old = find(toy, key);
    return offer(toy, key, old == NO_SLOT ? ARRIVAL_WRITE_MISS : ARRIVAL_WRITE_HIT, old, &hint);
}
