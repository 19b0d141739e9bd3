/* Pannier (Li, Shilane, Douglis and Wallace, Middleware 2015).
 *
 * Beside the segmented LRU, a survival queue finds containers that a few busy blocks keep alive,
 * or that overwrites have hollowed out. Their accessed blocks are copied forward. Time is counted
 * in insertions.
 */
#include <stdlib.h>

#include "cache-core/policy/scatter.h"
#include "cache-core/policy/segments.h"
#include "common/units.h"

enum {
    /* A mark is an access count, and whether the block was read in this container. */
    MARK_ACCESSED = 0x80,
    MARK_COUNT = 0x7f,

    SIEVE_READS = 2, /* a full cache admits a block on this read */
    PROMOTION_PERCENT = 5,
    LIFETIME_PERCENTILE = 99,
    HOT_PERCENTILE = 50,
    REFILL_PERCENTILE = 50,

    SAMPLES = 1024,
    SAMPLED_CACHEFULS = 2,
    BINS = 128,
    DISTANCE_BINS_PER_CACHEFUL = 32,
    VISITS_PER_ESTIMATE = 64,
    DISTRIBUTION_MEMORY = 4096, /* a distribution is halved when it has more samples */
};

struct distribution {
    _Atomic uint32_t bins[BINS];
};

struct sample {
    _Atomic block_key_t key_plus_one;
    _Atomic uint64_t used_at;
};

struct pannier {
    struct segments segments;
    struct queue survival;
    uint64_t lifetime;
    uint32_t visits;
    _Atomic uint32_t hot_count;
    _Atomic uint32_t refill_percent;
    struct distribution reuse_distances;
    struct distribution access_counts;
    struct distribution accessed_percents;
    struct sample samples[SAMPLES];
};

static void distribution_add(struct distribution *distribution, uint64_t bin)
{
    BUMP(distribution->bins[min_u64(bin, BINS - 1)], 1);
}

/* Also lets old samples fade. */
static uint32_t percentile(struct distribution *distribution, uint32_t percent, uint32_t if_empty)
{
    uint64_t total = 0;
    for (uint32_t bin = 0; bin < BINS; bin++)
        total += PEEK(distribution->bins[bin]);

    uint32_t result = if_empty;
    uint64_t below = 0;
    for (uint32_t bin = 0; bin < BINS; bin++) {
        uint32_t count = PEEK(distribution->bins[bin]);
        if (below * 100 < total * percent)
            result = bin;
        below += count;
        if (total > DISTRIBUTION_MEMORY)
            POKE(distribution->bins[bin], count / 2);
    }
    return result;
}

static uint64_t distance_bin_width(const struct ledger *ledger)
{
    return PEEK(ledger->flash_blocks) / DISTANCE_BINS_PER_CACHEFUL + 1;
}

static void estimate(struct pannier *pannier)
{
    uint32_t bin =
        percentile(&pannier->reuse_distances, LIFETIME_PERCENTILE, DISTANCE_BINS_PER_CACHEFUL);
    pannier->lifetime = (bin + 1) * distance_bin_width(pannier->segments.evictor.ledger);
    POKE(pannier->hot_count, percentile(&pannier->access_counts, HOT_PERCENTILE, 1));
    POKE(pannier->refill_percent, percentile(&pannier->accessed_percents, REFILL_PERCENTILE, 0));
}

static void sample_use(struct pannier *pannier, block_key_t key, uint32_t count)
{
    const struct ledger *ledger = pannier->segments.evictor.ledger;
    uint64_t places = max_u64(PEEK(ledger->flash_blocks) * SAMPLED_CACHEFULS, SAMPLES);
    uint32_t place = scatter_place(hash_u64(~key), (uint32_t)min_u64(places, UINT32_MAX));
    if (place >= SAMPLES)
        return;

    struct sample *sample = &pannier->samples[place];
    uint64_t now = PEEK(ledger->insertions);
    if (PEEK(sample->key_plus_one) == key + 1) {
        uint64_t distance = minus_u64(now, PEEK(sample->used_at));
        distribution_add(&pannier->reuse_distances, distance / distance_bin_width(ledger));
    }
    if (count > 0)
        distribution_add(&pannier->access_counts, count);
    POKE(sample->key_plus_one, key + 1);
    POKE(sample->used_at, now);
}

static void pannier_free(struct evictor *evictor)
{
    queue_destroy(&((struct pannier *)evictor)->survival);
    segments_free(evictor);
}

static struct evictor *pannier_create(struct ledger *ledger)
{
    struct pannier *pannier = calloc(1, sizeof(*pannier));
    if (!pannier)
        return NULL;
    if (segments_init(&pannier->segments, ledger, PROMOTION_PERCENT) ||
        queue_init(&pannier->survival, ledger->container_limit)) {
        pannier_free(&pannier->segments.evictor);
        return NULL;
    }
    estimate(pannier);
    return &pannier->segments.evictor;
}

static uint32_t accessed_percent(const struct record *record)
{
    return PEEK(record->accessed_blocks) * 100 / max_u32(PEEK(record->live_blocks), 1);
}

static void pannier_hit(struct evictor *evictor, struct record *record, slot_t slot,
                        block_key_t key, const struct policy_hint *hint)
{
    (void)hint;
    struct pannier *pannier = (struct pannier *)evictor;
    uint8_t mark = PEEK(evictor->ledger->marks[slot]);
    uint32_t count = min_u32((mark & MARK_COUNT) + 1U, MARK_COUNT);
    POKE(evictor->ledger->marks[slot], (uint8_t)(MARK_ACCESSED | count));
    sample_use(pannier, key, count);

    bool first_access = !(mark & MARK_ACCESSED);
    if (first_access)
        BUMP(record->accessed_blocks, 1);
    if (first_access || accessed_percent(record) > PEEK(pannier->refill_percent))
        POKE(record->renewed_at, PEEK(evictor->ledger->insertions));
}

static enum placement place_by_count(const struct pannier *pannier, uint32_t count)
{
    return count > PEEK(pannier->hot_count) ? PLACE_HOT : PLACE_COLD;
}

/* The next request of an unaligned stream begins in the block that this one ends in. */
static bool passes_sieve(const struct offer *offer)
{
    const struct policy_hint *hint = offer->hint;
    return offer->reads >= SIEVE_READS ||
           (hint && hint->size_bytes > BLOCK_BYTES && key_block(offer->key) == hint->last_block);
}

static enum placement pannier_admit(struct evictor *evictor, const struct offer *offer,
                                    bool welcome)
{
    if (offer->arrival == ARRIVAL_READ_MISS && !welcome && !passes_sieve(offer))
        return PLACE_NOWHERE;
    return place_by_count((struct pannier *)evictor, offer->reads);
}

static uint8_t pannier_mark(struct evictor *evictor, const struct offer *offer)
{
    if (offer->arrival != ARRIVAL_COPY_FORWARD && offer->arrival != ARRIVAL_RESTART)
        sample_use((struct pannier *)evictor, offer->key, 0);
    return (uint8_t)offer->reads;
}

static uint32_t pannier_reads(struct evictor *evictor, uint8_t mark)
{
    (void)evictor;
    return mark & MARK_COUNT;
}

static uint64_t survival_time(const struct pannier *pannier, const struct record *record)
{
    return PEEK(record->renewed_at) +
           pannier->lifetime * PEEK(record->live_blocks) / record->slot_count;
}

static void pannier_departed(struct evictor *evictor, container_id_t container, uint8_t mark,
                             enum departure departure)
{
    struct pannier *pannier = (struct pannier *)evictor;
    struct record *record = &evictor->ledger->records[container];
    if (mark & MARK_ACCESSED)
        POKE(record->accessed_blocks, (uint32_t)minus_u64(PEEK(record->accessed_blocks), 1));
    if (departure == DEPARTURE_EVICTED || !record_sealed(record))
        return;
    POKE(record->renewed_at, PEEK(evictor->ledger->insertions));
    queue_put(&pannier->survival, container, survival_time(pannier, record));
}

static void pannier_enter(struct evictor *evictor, container_id_t container)
{
    struct pannier *pannier = (struct pannier *)evictor;
    struct record *record = &evictor->ledger->records[container];
    record->aged_at = PEEK(evictor->ledger->insertions);
    POKE(record->renewed_at, record->aged_at);
    queue_put(&pannier->survival, container, survival_time(pannier, record));
    if (record->hot)
        segments_enter_hot(&pannier->segments, container);
    else
        segments_enter(evictor, container);
}

static void pannier_leave(struct evictor *evictor, container_id_t container)
{
    queue_remove(&((struct pannier *)evictor)->survival, container);
    segments_leave(evictor, container);
}

/* Takes one access from each block for every lifetime that has passed. */
static void age(struct pannier *pannier, struct record *record)
{
    struct ledger *ledger = pannier->segments.evictor.ledger;
    uint64_t now = PEEK(ledger->insertions);
    uint64_t lifetimes = minus_u64(now, record->aged_at) / pannier->lifetime;
    if (lifetimes == 0)
        return;

    uint32_t accessed_blocks = 0;
    for (uint32_t i = 0; i < record->slot_count; i++) {
        slot_t slot = record_slot(record, i);
        uint8_t mark = PEEK(ledger->marks[slot]);
        uint64_t count = minus_u64(mark & MARK_COUNT, lifetimes);
        mark = count ? (uint8_t)((mark & MARK_ACCESSED) | count) : 0;
        accessed_blocks += (mark & MARK_ACCESSED) != 0;
        POKE(ledger->marks[slot], mark);
    }
    POKE(record->accessed_blocks, accessed_blocks);
    record->aged_at = now;
}

static void pannier_visit(struct evictor *evictor, container_id_t container)
{
    struct pannier *pannier = (struct pannier *)evictor;
    struct record *record = &evictor->ledger->records[container];
    age(pannier, record);
    queue_put(&pannier->survival, container, survival_time(pannier, record));
    segments_visit(evictor, container);
    distribution_add(&pannier->accessed_percents, accessed_percent(record));
    if (++pannier->visits % VISITS_PER_ESTIMATE == 0)
        estimate(pannier);
}

static container_id_t find_expired(struct pannier *pannier)
{
    struct ledger *ledger = pannier->segments.evictor.ledger;
    uint64_t now = PEEK(ledger->insertions);
    for (uint32_t tries = 0; tries < VICTIM_TRIES; tries++) {
        container_id_t first = queue_first(&pannier->survival);
        if (first == NO_CONTAINER || queue_time(&pannier->survival, first) >= now)
            break;
        uint64_t time = survival_time(pannier, &ledger->records[first]);
        if (time < now && ledger_may_take(ledger, first))
            return first;
        queue_put(&pannier->survival, first, max_u64(time, now));
    }
    return NO_CONTAINER;
}

static container_id_t pannier_victim(struct evictor *evictor)
{
    struct pannier *pannier = (struct pannier *)evictor;
    container_id_t victim = find_expired(pannier);
    if (victim == NO_CONTAINER)
        victim = segments_victim(evictor);
    if (victim != NO_CONTAINER)
        age(pannier, &evictor->ledger->records[victim]);
    return victim;
}

static enum placement pannier_keep(struct evictor *evictor, uint8_t mark)
{
    if (!(mark & MARK_ACCESSED))
        return PLACE_NOWHERE;
    return place_by_count((struct pannier *)evictor, mark & MARK_COUNT);
}

const struct eviction_ops pannier_eviction = {
    .create = pannier_create,
    .free = pannier_free,
    .hit = pannier_hit,
    .admit = pannier_admit,
    .mark = pannier_mark,
    .reads = pannier_reads,
    .departed = pannier_departed,
    .enter = pannier_enter,
    .leave = pannier_leave,
    .visit = pannier_visit,
    .victim = pannier_victim,
    .keep = pannier_keep,
};
