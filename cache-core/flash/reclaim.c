#include "cache-core/flash/reclaim.h"

#include <errno.h>
#include <stdlib.h>

#include "cache-core/flash/block.h"
#include "cache-core/flash/class.h"
#include "cache-core/flash/move.h"
#include "cache-core/flash/stream.h"
#include "cache-core/journal/commit.h"
#include "cache-core/journal/record.h"
#include "redundancy/chunks.h"

enum {
    /* Shares of a container, in eighths. */
    EASY_VICTIM_EIGHTHS = 2, /* the most that must be copied out of one that the policy picks */
    LAST_VICTIM_EIGHTHS = 7, /* and out of any at all */
    KEEP_LIMIT_EIGHTHS = 6,  /* the most that is copied by choice */
    FALLBACK_CANDIDATES = 64,
    FALLBACK_LOOKS = 4096,
};

struct reclaimer {
    struct policy_host host;
    struct cache *cache;
    bool running;
    member_set short_members; /* a victim has a chunk on one of these, unless there are none */
    container_id_t cursor;
    uint32_t keep_budget;
};

static bool honours_pins(const struct cache *cache)
{
    return cache->totals.pinned <= cache->limits.capacity_blocks / 2;
}

static uint32_t must_keep(const struct cache *cache, const struct container *container)
{
    return min_u32(container->dirty + (honours_pins(cache) ? container->pinned : 0U),
                   container->occupied);
}

static bool is_candidate(const struct reclaimer *reclaimer, const struct container *container,
                         uint32_t eighths)
{
    const struct cache *cache = reclaimer->cache;
    if (!container_is_available(cache, container))
        return false;

    member_set members = layout_members(container->layout);
    if (reclaimer->short_members && !(members & reclaimer->short_members))
        return false;
    if ((container->lost && (members & (cache->topology.out | cache->topology.leaving))) ||
        (cache->scans && container->dirty))
        return false;
    return must_keep(cache, container) * 8 <= container_slots(cache, container) * eighths;
}

static bool host_slot_key(struct policy_host *host, slot_t slot, block_key_t *key)
{
    struct entry entry = index_get(((struct reclaimer *)host)->cache->index, slot);
    *key = entry.key;
    return entry.flags != 0;
}

static bool host_evictable(struct policy_host *host, container_id_t id)
{
    const struct reclaimer *reclaimer = (struct reclaimer *)host;
    return is_candidate(reclaimer, container_at(reclaimer->cache, id), EASY_VICTIM_EIGHTHS);
}

struct reclaimer *reclaimer_create(struct cache *cache)
{
    struct reclaimer *reclaimer = calloc(1, sizeof(*reclaimer));
    if (reclaimer)
        *reclaimer = (struct reclaimer){.host = {host_slot_key, host_evictable}, .cache = cache};
    return reclaimer;
}

struct policy_host *reclaimer_host(struct reclaimer *reclaimer)
{
    return &reclaimer->host;
}

/* Of the next few candidates, the one with the least to copy. A writer may be waiting, so in a
 * large array it takes long strides. Each search begins in a new place. */
static struct container *find_cheapest(struct reclaimer *reclaimer)
{
    struct cache *cache = reclaimer->cache;
    uint32_t end = containers_end(cache);
    uint32_t stride = (uint32_t)divide_up(end, FALLBACK_LOOKS);
    struct container *best = NULL;
    uint32_t found = 0;

    reclaimer->cursor += stride > 1;
    for (uint32_t step = 0; step < end && found < FALLBACK_CANDIDATES; step += stride) {
        reclaimer->cursor = (reclaimer->cursor + stride) % end;
        struct container *container = container_at(cache, reclaimer->cursor);
        if (!is_candidate(reclaimer, container, LAST_VICTIM_EIGHTHS))
            continue;
        found++;
        if (!best || must_keep(cache, container) * container_slots(cache, best) <
                         must_keep(cache, best) * container_slots(cache, container))
            best = container;
    }
    return best;
}

static enum placement choose_keepers(void *context, const struct entry *entry)
{
    struct reclaimer *reclaimer = context;
    struct cache *cache = reclaimer->cache;
    enum placement placement = policy_keep(cache->policy, entry->slot, entry->key);

    if ((entry->flags & ENTRY_DIRTY) || ((entry->flags & ENTRY_PINNED) && honours_pins(cache)))
        return placement == PLACE_NOWHERE ? PLACE_COLD : placement;
    if (placement == PLACE_NOWHERE || !reclaimer->keep_budget || cache->scans)
        return PLACE_NOWHERE;
    reclaimer->keep_budget--;
    return placement;
}

static void evict_rest(struct cache *cache, struct container *container)
{
    for (uint32_t i = 0; i < container->layout->strips; i++) {
        commit_make_room(cache);
        slot_t first = make_slot(cache, container->strips[i], 0);
        for (slot_t slot = first; slot < first + cache->geometry.data_rows; slot++) {
            if (index_get(cache->index, slot).flags) {
                block_remove(cache, slot, DEPARTURE_EVICTED);
                cache->totals.evicted++;
            }
        }
        record_kill(cache, first, cache->geometry.data_rows);
    }
}

static int reclaim_container(struct reclaimer *reclaimer, struct container *container)
{
    struct cache *cache = reclaimer->cache;
    uint32_t occupied = container->occupied;

    reclaimer->running = true;
    reclaimer->keep_budget = (uint32_t)minus_u64(
        container_slots(cache, container) * KEEP_LIMIT_EIGHTHS / 8, must_keep(cache, container));
    container_take(container);

    int err = move_blocks(cache, container, true, choose_keepers, reclaimer);
    cache->totals.copied_forward += occupied - container->occupied;
    if (!err && container->dirty)
        err = -ENOSPC;
    if (!err)
        evict_rest(cache, container);

    reclaimer->running = false;
    container_let_go(cache, container);
    containers_settle(cache);
    cache_update_policy(cache);
    return err;
}

/* A victim whose dirty blocks find no room leaves the turn to one that has none. */
static struct container *find_clean(struct reclaimer *reclaimer)
{
    struct container *container = find_cheapest(reclaimer);
    return container && !container->dirty ? container : NULL;
}

static int reclaim_one(struct reclaimer *reclaimer)
{
    struct cache *cache = reclaimer->cache;
    container_id_t id = policy_victim(cache->policy);
    struct container *victim = NULL;

    if (id != NO_CONTAINER)
        victim = container_at(cache, id);
    else if (reclaimer->short_members)
        victim = find_cheapest(reclaimer);
    if (!victim)
        return -ENOSPC;
    if (!reclaim_container(reclaimer, victim))
        return 0;
    victim = find_clean(reclaimer);
    return victim ? reclaim_container(reclaimer, victim) : -ENOSPC;
}

static member_set find_short_members(struct cache *cache, uint32_t extra_chunks)
{
    return chunks_short(cache->array, cache->topology.placeable,
                        cache->limits.low_chunks + extra_chunks);
}

static int await_retirees(struct cache *cache, uint64_t round)
{
    if (round > commit_durable_round(cache))
        return commit_until(cache, round);
    cache_await_progress(cache, NS_PER_MS);
    return 0;
}

bool reclaim_awaits_reads(struct cache *cache)
{
    uint64_t round = containers_collect(cache);
    return round && round <= commit_durable_round(cache);
}

static bool would_free_a_strip(const struct cache *cache, const struct container *open)
{
    return open &&
           must_keep(cache, open) + cache->geometry.data_rows <= container_slots(cache, open);
}

/* On a very small array, the open containers may hold all that could be freed. Once is enough: the
 * blocks that reclaim then keeps by choice would only go round and round. */
static int seal_idle_streams(struct cache *cache, struct room_search *search)
{
    bool sealed = false;

    for (enum stream stream = 0; stream < STREAM_COUNT && !search->has_sealed; stream++) {
        commit_make_room(cache);
        if (search->rewrites || would_free_a_strip(cache, stream_container(cache, stream)))
            sealed |= stream_seal(cache, stream);
    }
    search->has_sealed |= sealed;
    return sealed || streams_hold_sealed(cache) ? commit_all(cache) : -ENOSPC;
}

int reclaim_make_room(struct cache *cache, struct room_search *search)
{
    struct reclaimer *reclaimer = cache->reclaimer;
    uint64_t free_chunks = chunks_free(cache->array, cache->topology.placeable);

    containers_settle(cache);
    uint64_t round = containers_collect(cache);
    if (chunks_free(cache->array, cache->topology.placeable) > free_chunks)
        return 0;
    if (!search->may_evict)
        return round ? await_retirees(cache, round) : -ENOSPC;

    /* Evicting up to the low mark first lets one round free several chunks. */
    member_set short_members = find_short_members(cache, search->chunks - 1);
    if (short_members && !reclaimer->running) {
        reclaimer->short_members = short_members;
        if (!reclaim_one(reclaimer))
            return 0;
        round = containers_collect(cache);
    }
    if (round)
        return await_retirees(cache, round);
    if (!reclaimer->running)
        return short_members ? seal_idle_streams(cache, search) : -ENOSPC;
    cache_await_progress(cache, 10 * NS_PER_MS);
    return 0;
}

bool reclaim_step(struct cache *cache)
{
    struct reclaimer *reclaimer = cache->reclaimer;

    containers_settle(cache);
    uint64_t round = containers_collect(cache);
    if (reclaimer->running || cache->state != ARRAY_UP)
        return false;

    reclaimer->short_members = find_short_members(cache, 0);
    if ((reclaimer->short_members || policy_wants_reclaim(cache->policy)) &&
        !reclaim_one(reclaimer))
        return true;
    /* Retired chunks come free with the next round, which should not wait until a writer does. */
    if (round > commit_durable_round(cache) &&
        chunks_exhausted(cache->array, cache->topology.placeable, cache->limits.reserve_chunks))
        return !commit_until(cache, round);
    return false;
}
