/* Puts the parts together. The wear limit and the volumes' shares have the first word on every
 * block; the eviction policy decides the rest.
 */
#include "cache-core/policy/policy.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "cache-core/policy/eviction.h"
#include "cache-core/policy/streams.h"
#include "cache-core/policy/trim.h"
#include "cache-core/policy/wear.h"
#include "common/units.h"

static const struct eviction_ops *const evictions[] = {
    [EVICTION_ADAPTIVE] = &adaptive_eviction,
    [EVICTION_PANNIER] = &pannier_eviction,
    [EVICTION_S2LRU] = &s2lru_eviction,
    [EVICTION_LRU] = &lru_eviction,
};

enum {
    HIT_BATCH = 16, /* a container's hits reach the shared counters so many at a time */
    BUSY_READS = 2,
    LAPS_PER_CACHEFUL = 16,
    MAX_VISITS_PER_UPDATE = 256,
    FULL_DIVISOR = 32, /* the cache counts as full with less than this part of it free */
    FIXED_BYTES = 1 << 20,
};

struct policy {
    struct ledger ledger;
    struct streams *streams;
    struct evictor *evictors[COUNT_OF(evictions)];
    struct evictor *_Atomic evictor;
    struct wear wear;
    struct trim trim;
    container_id_t trim_victim;
    bool trimming; /* the container being reclaimed was chosen for a volume's maximum */
    container_id_t hand;
    uint64_t swept_offers;
};

static struct evictor *current(const struct policy *policy)
{
    return PEEK(policy->evictor);
}

struct policy *policy_create(const struct policy_setup *setup)
{
    struct policy *policy = aligned_alloc(_Alignof(struct policy), sizeof(*policy));
    if (!policy)
        return NULL;
    memset(policy, 0, sizeof(*policy));
    policy->trim_victim = NO_CONTAINER;
    policy->streams = streams_create(setup->flash_blocks);
    bool whole = policy->streams && !ledger_init(&policy->ledger, setup);
    for (size_t i = 0; whole && i < COUNT_OF(evictions); i++) {
        policy->evictors[i] = evictions[i]->create(&policy->ledger);
        whole = policy->evictors[i] != NULL;
        if (whole)
            policy->evictors[i]->ops = evictions[i];
    }
    if (!whole) {
        policy_free(policy);
        return NULL;
    }
    wear_init(&policy->wear, setup->runtime, setup->flash_blocks * BLOCK_BYTES);
    policy_set_options(policy, &setup->options);
    return policy;
}

void policy_free(struct policy *policy)
{
    if (!policy)
        return;
    for (size_t i = 0; i < COUNT_OF(evictions); i++) {
        if (policy->evictors[i])
            evictions[i]->free(policy->evictors[i]);
    }
    ledger_destroy(&policy->ledger);
    streams_free(policy->streams);
    free(policy);
}

uint64_t policy_memory_bytes(uint64_t flash_blocks)
{
    uint64_t marks_bytes = flash_blocks;
    uint64_t records_bytes = flash_blocks / 4; /* for containers of one 2 MiB chunk */
    return FIXED_BYTES + marks_bytes + records_bytes + ghost_memory_bytes(flash_blocks) +
           streams_memory_bytes(flash_blocks) + shares_memory_bytes();
}

struct policy_hint policy_request(struct policy *policy, uint32_t volume, uint64_t size_bytes,
                                  uint64_t offset, bool is_write)
{
    uint64_t cutoff_bytes = shares_cutoff_bytes(policy->ledger.shares, volume);
    uint64_t run_bytes = streams_follow(policy->streams, volume, size_bytes, offset, is_write);
    return (struct policy_hint){
        .bypass = cutoff_bytes && run_bytes >= cutoff_bytes,
        .size_bytes = size_bytes,
        .run_bytes = run_bytes,
        .last_block = (offset + size_bytes - 1) / BLOCK_BYTES,
    };
}

void policy_hit(struct policy *policy, container_id_t container, slot_t slot, block_key_t key,
                const struct policy_hint *hint)
{
    struct ledger *ledger = &policy->ledger;
    struct record *record = &ledger->records[container];
    uint32_t hits = PEEK(record->hits) + 1;
    POKE(record->hits, hits);
    POKE(record->used_at, PEEK(ledger->insertions));
    if (hits % HIT_BATCH == 0) {
        BUMP(ledger->hits, HIT_BATCH);
        shares_count_reads(ledger->shares, key_volume(key), HIT_BATCH, 0);
    }

    struct evictor *evictor = current(policy);
    if (evictor->ops->hit)
        evictor->ops->hit(evictor, record, slot, key, hint);
}

void policy_expect(struct policy *policy, block_key_t key)
{
    ghost_prefetch(&policy->ledger.ghost, key);
}

static bool has_room(const struct ledger *ledger)
{
    return PEEK(ledger->room_blocks) > 0;
}

static uint32_t reads_of(struct evictor *evictor, uint8_t mark)
{
    return evictor->ops->reads ? evictor->ops->reads(evictor, mark) : 1;
}

static struct offer make_offer(struct policy *policy, block_key_t key, enum arrival arrival,
                               slot_t old, const struct policy_hint *hint)
{
    struct offer offer = {.key = key, .arrival = arrival, .hint = hint};
    if (old != NO_SLOT) {
        offer.old_mark = PEEK(policy->ledger.marks[old]);
        offer.reads = reads_of(current(policy), offer.old_mark);
    } else if (arrival != ARRIVAL_RESTART) {
        offer.reads = ghost_recall(&policy->ledger.ghost, key);
    }
    return offer;
}

enum placement policy_admit(struct policy *policy, block_key_t key, enum arrival arrival,
                            slot_t old, const struct policy_hint *hint)
{
    struct ledger *ledger = &policy->ledger;
    uint32_t volume = key_volume(key);
    struct offer offer = make_offer(policy, key, arrival, old, hint);
    bool affordable = policy_may_wear(policy);
    BUMP(ledger->offers, 1);
    if (arrival == ARRIVAL_READ_MISS) {
        affordable = wear_admits(&policy->wear, offer.reads);
        ghost_note(&ledger->ghost, key, ++offer.reads);
        shares_count_reads(ledger->shares, volume, 0, 1);
    } else if (arrival == ARRIVAL_WRITE_HIT && offer.reads >= BUSY_READS) {
        /* Going round would cost a journal record now, and the same write after the next read. */
        affordable = wear_admits(&policy->wear, offer.reads);
    }

    struct evictor *evictor = current(policy);
    bool capped = shares_near_maximum(ledger->shares, volume);
    bool welcome =
        !capped && (has_room(ledger) || is_sheltered(shares_standing(ledger->shares, volume)));
    enum placement placement =
        evictor->ops->admit ? evictor->ops->admit(evictor, &offer, welcome) : PLACE_COLD;
    if (placement == PLACE_NOWHERE || !affordable)
        return PLACE_NOWHERE;
    if (!capped || arrival == ARRIVAL_WRITE_HIT)
        return placement;
    /* It will be trimmed, so it stays apart from what trimming copies forward. */
    return shares_ask_room(ledger->shares, volume) ? PLACE_COLD : PLACE_NOWHERE;
}

bool policy_may_wear(struct policy *policy)
{
    return wear_step(&policy->wear) == WEAR_ADMIT_ALL;
}

void policy_arrived(struct policy *policy, container_id_t container, slot_t slot, block_key_t key,
                    enum arrival arrival, slot_t old, const struct policy_hint *hint)
{
    struct ledger *ledger = &policy->ledger;
    struct evictor *evictor = current(policy);
    struct offer offer = make_offer(policy, key, arrival, old, hint);
    if (old == NO_SLOT && offer.reads > 0)
        ghost_note(&ledger->ghost, key, 0);
    POKE(ledger->marks[slot], evictor->ops->mark ? evictor->ops->mark(evictor, &offer) : 0);
    if (slot == old)
        return;

    struct record *record = &ledger->records[container];
    POKE(record->live_blocks, PEEK(record->live_blocks) + 1);
    if (arrival != ARRIVAL_COPY_FORWARD)
        POKE(ledger->insertions, PEEK(ledger->insertions) + 1);
    /* An overwrite must not push a volume over one of its bounds for an instant. */
    if (old == NO_SLOT)
        shares_add_block(ledger->shares, key_volume(key));
}

void policy_departed(struct policy *policy, container_id_t container, slot_t slot, block_key_t key,
                     enum departure departure)
{
    struct ledger *ledger = &policy->ledger;
    struct evictor *evictor = current(policy);
    struct record *record = &ledger->records[container];
    uint8_t mark = PEEK(ledger->marks[slot]);
    POKE(ledger->marks[slot], 0);
    POKE(record->live_blocks, (uint32_t)minus_u64(PEEK(record->live_blocks), 1));
    if (evictor->ops->departed)
        evictor->ops->departed(evictor, container, mark, departure);
    if (departure == DEPARTURE_SUPERSEDED)
        return;

    if (shares_standing(ledger->shares, key_volume(key)) == STANDING_EXCESS)
        trim_encourage(&policy->trim);
    shares_remove_block(ledger->shares, key_volume(key));
    ghost_note(&ledger->ghost, key, reads_of(evictor, mark));
}

static void enter(struct evictor *evictor, container_id_t container)
{
    if (evictor->ops->enter)
        evictor->ops->enter(evictor, container);
}

static void leave(struct evictor *evictor, container_id_t container)
{
    if (evictor->ops->leave)
        evictor->ops->leave(evictor, container);
}

void policy_sealed(struct policy *policy, container_id_t container, const struct slot_run *runs,
                   uint32_t run_count, bool hot)
{
    struct ledger *ledger = &policy->ledger;
    struct record *record = &ledger->records[container];
    if (record_sealed(record))
        leave(current(policy), container);

    record->run_count = 0;
    record->slot_count = 0;
    for (uint32_t i = 0; i < run_count && record->run_count < MAX_RUNS; i++) {
        if (runs[i].count > 0)
            record->runs[record->run_count++] = runs[i];
        record->slot_count += runs[i].count;
    }
    if (!record_sealed(record))
        return;
    record->hot = hot;
    POKE(record->used_at, PEEK(ledger->insertions));
    ledger->container_end = max_u32(ledger->container_end, container + 1);
    enter(current(policy), container);
}

void policy_freed(struct policy *policy, container_id_t container)
{
    struct record *record = &policy->ledger.records[container];
    if (record_sealed(record))
        leave(current(policy), container);
    record->run_count = 0;
    POKE(record->live_blocks, 0);
    POKE(record->accessed_blocks, 0);
    if (policy->trim_victim == container)
        policy->trim_victim = NO_CONTAINER;
}

bool policy_wants_reclaim(struct policy *policy)
{
    struct ledger *ledger = &policy->ledger;
    if (!shares_any_excess(ledger->shares))
        policy->trim_victim = NO_CONTAINER;
    else if (policy->trim_victim == NO_CONTAINER || !ledger_evictable(ledger, policy->trim_victim))
        policy->trim_victim = trim_find(&policy->trim, ledger);
    return policy->trim_victim != NO_CONTAINER;
}

container_id_t policy_victim(struct policy *policy)
{
    policy->trimming = policy_wants_reclaim(policy);
    if (policy->trimming) {
        container_id_t victim = policy->trim_victim;
        policy->trim_victim = NO_CONTAINER;
        return victim;
    }
    struct evictor *evictor = current(policy);
    return policy->ledger.container_end ? evictor->ops->victim(evictor) : NO_CONTAINER;
}

enum placement policy_keep(struct policy *policy, slot_t slot, block_key_t key)
{
    struct ledger *ledger = &policy->ledger;
    struct evictor *evictor = current(policy);
    uint8_t mark = PEEK(ledger->marks[slot]);
    enum standing standing = shares_standing(ledger->shares, key_volume(key));
    bool trimmed = policy->trimming && shares_near_maximum(ledger->shares, key_volume(key));
    if (trimmed || standing == STANDING_EXCESS ||
        !wear_admits(&policy->wear, (uint32_t)minus_u64(reads_of(evictor, mark), 1)))
        return PLACE_NOWHERE;

    /* Sheltered blocks gather in the hot containers, away from those of the volumes that give. */
    if (is_sheltered(standing) && shares_contested(ledger->shares))
        return PLACE_HOT;
    enum placement placement =
        evictor->ops->keep ? evictor->ops->keep(evictor, mark) : PLACE_NOWHERE;
    if (placement == PLACE_NOWHERE && policy->trimming && has_room(ledger))
        return PLACE_HOT;
    return placement;
}

/* The hand goes round the containers at the pace of the misses and writes. */
static void sweep(struct policy *policy)
{
    struct ledger *ledger = &policy->ledger;
    struct evictor *evictor = current(policy);
    if (!ledger->container_end)
        return;
    uint64_t lap_offers = PEEK(ledger->flash_blocks) / LAPS_PER_CACHEFUL;
    uint64_t visit_offers = lap_offers / ledger->container_end + 1;
    uint64_t offers = PEEK(ledger->offers);
    uint64_t due = (offers - policy->swept_offers) / visit_offers;
    uint64_t visits = min_u64(due, min_u32(ledger->container_end, MAX_VISITS_PER_UPDATE));
    policy->swept_offers += (due > ledger->container_end ? due : visits) * visit_offers;

    for (; visits > 0 && evictor->ops->visit; visits--) {
        policy->hand = (policy->hand + 1) % ledger->container_end;
        if (record_sealed(&ledger->records[policy->hand]))
            evictor->ops->visit(evictor, policy->hand);
    }
}

void policy_update(struct policy *policy, const struct policy_gauges *gauges)
{
    struct ledger *ledger = &policy->ledger;
    uint64_t flash_blocks = gauges->flash_bytes / BLOCK_BYTES;
    if (flash_blocks && flash_blocks != PEEK(ledger->flash_blocks))
        POKE(ledger->flash_blocks, flash_blocks);
    /* The room that each eviction makes is not free space. */
    POKE(ledger->room_blocks, minus_u64(gauges->room_blocks, flash_blocks / FULL_DIVISOR));
    wear_update(&policy->wear, gauges->flash_bytes + gauges->overhead_bytes,
                gauges->flash_written_bytes);
    shares_update(ledger->shares, gauges->room_blocks, PEEK(ledger->hits) + PEEK(ledger->offers));

    struct evictor *evictor = current(policy);
    if (evictor->ops->update)
        evictor->ops->update(evictor);
    sweep(policy);
}

void policy_set_options(struct policy *policy, const struct cache_options *options)
{
    wear_set_limit(&policy->wear, options->wear_limit_dwpd, options->wear_cutoff);

    struct evictor *before = current(policy);
    struct evictor *after = policy->evictors[options->eviction];
    if (after == before)
        return;
    for (container_id_t container = 0; container < policy->ledger.container_end; container++) {
        if (!record_sealed(&policy->ledger.records[container]))
            continue;
        leave(before, container);
        enter(after, container);
    }
    POKE(policy->evictor, after);
}

int policy_set_volume(struct policy *policy, uint32_t volume, const struct volume_options *options)
{
    if (volume > MAX_VOLUMES)
        return -EINVAL;
    shares_set_volume(policy->ledger.shares, volume, options);
    trim_encourage(&policy->trim);
    return 0;
}

uint64_t policy_volume_share(struct policy *policy, uint32_t volume)
{
    return shares_entitled_blocks(policy->ledger.shares, volume);
}

uint64_t policy_volume_pressure(struct policy *policy, uint32_t volume)
{
    return shares_pressure(policy->ledger.shares, volume);
}

struct wear_account policy_wear_account(struct policy *policy)
{
    return wear_save(&policy->wear);
}

void policy_restore_wear(struct policy *policy, struct wear_account account)
{
    wear_restore(&policy->wear, account);
}
