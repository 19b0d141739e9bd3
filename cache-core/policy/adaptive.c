/* Eviction by expected hits, as the forecast gives them for each kind and age of block.
 *
 * The victim is the container that promises the fewest hits. What the poorest containers promise
 * is the rent of a slot: a miss is admitted, and a block is copied forward, only if it promises
 * more than the rent after paying for its write. A mark is a block's kind and age.
 */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "cache-core/policy/eviction.h"
#include "cache-core/policy/kinds.h"
#include "common/checksum.h"
#include "common/units.h"

#define RENT_QUANTILE 0.08F
#define LOWEST_RENT 0x1p-16F
/* A block that would be copied forward costs its victim a write, however busy it is. */
#define MOST_LOSS_RENTS 6.0F
#define COPY_RENTS 1.3F
/* With fewer second reads than this for each first one, the misses are those of a scan. It is well
 * above the ghost cache's rate of mistakes. */
#define SCAN_REREADS 0.1F

enum {
    MARK_COUNT = KIND_COUNT * AGE_COUNT,
    MIN_TICK_BLOCKS = 64,
    MAX_TICKS_AT_ONCE = 16,
    VICTIM_SAMPLES = 48,
    LASTING_AGE = 5, /* a kind that still pays its rent at this age goes to the hot containers */
    BINS_PER_OCTAVE = 16,
    WORTH_BINS = 16 * BINS_PER_OCTAVE,
    MIN_RENT_SAMPLES = 8,
    SCAN_CHECKS_PER_TICK = 4,
    SCAN_CHECK_MIN_READS = 128,
    SCAN_SUSPECT_READS = 2, /* a second read may be the ghost cache's mistake */
};

struct verdict {
    _Atomic bool admitted;
    _Atomic bool lasting;
};

struct adaptive {
    struct evictor evictor;
    struct forecast *forecast;
    struct verdict verdicts[KIND_COUNT];
    _Atomic bool scanning;

    _Alignas(CACHE_LINE_BYTES) _Atomic uint64_t first_reads;
    _Atomic uint64_t second_reads;

    _Alignas(CACHE_LINE_BYTES) uint64_t tick;
    uint64_t tick_began_at; /* in offers */
    float rent;
    uint32_t worth_samples;
    uint32_t worths[WORTH_BINS]; /* of the containers visited since the rent was last set */
    struct prospect prospects[MARK_COUNT];
    float losses[MARK_COUNT];
};

static uint8_t fresh_mark(uint32_t kind)
{
    return (uint8_t)(kind * AGE_COUNT);
}

static uint32_t adaptive_reads(struct evictor *evictor, uint8_t mark)
{
    (void)evictor;
    return kind_reads[mark / AGE_COUNT];
}

static void publish(struct adaptive *adaptive)
{
    for (uint32_t mark = 0; mark < MARK_COUNT; mark++) {
        adaptive->losses[mark] =
            fminf(adaptive->prospects[mark].density, adaptive->rent * MOST_LOSS_RENTS);
    }
    for (uint32_t kind = 0; kind < KIND_COUNT; kind++) {
        const struct prospect *prospects = &adaptive->prospects[fresh_mark(kind)];
        POKE(adaptive->verdicts[kind].admitted, prospects[0].net_density > adaptive->rent);
        POKE(adaptive->verdicts[kind].lasting, prospects[LASTING_AGE].density > adaptive->rent);
    }
}

static void adaptive_free(struct evictor *evictor)
{
    forecast_free(((struct adaptive *)evictor)->forecast);
    free(evictor);
}

static struct evictor *adaptive_create(struct ledger *ledger)
{
    struct adaptive *adaptive = aligned_alloc(_Alignof(struct adaptive), sizeof(*adaptive));
    if (!adaptive)
        return NULL;
    memset(adaptive, 0, sizeof(*adaptive));
    adaptive->evictor.ledger = ledger;
    adaptive->forecast = forecast_create(PEEK(ledger->flash_blocks), kind_reads);
    if (!adaptive->forecast) {
        adaptive_free(&adaptive->evictor);
        return NULL;
    }
    forecast_predict(adaptive->forecast, adaptive->prospects);
    adaptive->rent = adaptive->prospects[fresh_mark(kind_after_read(1, 0, NULL))].density;
    publish(adaptive);
    return &adaptive->evictor;
}

static void adaptive_hit(struct evictor *evictor, struct record *record, slot_t slot,
                         block_key_t key, const struct policy_hint *hint)
{
    uint8_t mark = PEEK(evictor->ledger->marks[slot]);
    uint64_t random = hash_u64(key + PEEK(record->hits));
    uint32_t kind =
        kind_after_read(kind_count_read(adaptive_reads(evictor, mark), random), key, hint);
    if (kind_reads[kind] == 2)
        BUMP(((struct adaptive *)evictor)->second_reads, 1);
    if (mark != fresh_mark(kind))
        POKE(evictor->ledger->marks[slot], fresh_mark(kind));
    forecast_observe(((struct adaptive *)evictor)->forecast, key, false, kind);
}

static uint32_t kind_of_offer(const struct offer *offer)
{
    if (offer->arrival == ARRIVAL_WRITE_MISS || offer->arrival == ARRIVAL_WRITE_HIT)
        return kind_after_write(offer->reads, offer->arrival == ARRIVAL_WRITE_HIT, offer->hint);
    return kind_after_read(offer->reads, offer->key, offer->hint);
}

static enum placement adaptive_admit(struct evictor *evictor, const struct offer *offer,
                                     bool welcome)
{
    struct adaptive *adaptive = (struct adaptive *)evictor;
    uint32_t kind = kind_of_offer(offer);
    bool is_write = offer->arrival != ARRIVAL_READ_MISS;
    forecast_observe(adaptive->forecast, offer->key, is_write, kind);

    /* Blocks that are overwritten again and again die together, which frees whole containers. */
    if (is_write)
        return offer->arrival == ARRIVAL_WRITE_HIT ? PLACE_HOT : PLACE_COLD;
    if (offer->reads <= 2)
        BUMP(*(offer->reads == 1 ? &adaptive->first_reads : &adaptive->second_reads), 1);
    bool suspect = PEEK(adaptive->scanning) && offer->reads <= SCAN_SUSPECT_READS;
    if (!welcome && (suspect || !PEEK(adaptive->verdicts[kind].admitted)))
        return PLACE_NOWHERE;
    return PEEK(adaptive->verdicts[kind].lasting) ? PLACE_HOT : PLACE_COLD;
}

static uint8_t adaptive_mark(struct evictor *evictor, const struct offer *offer)
{
    (void)evictor;
    if (offer->arrival == ARRIVAL_COPY_FORWARD && offer->old_mark)
        return offer->old_mark;
    return fresh_mark(kind_of_offer(offer));
}

static void adaptive_enter(struct evictor *evictor, container_id_t container)
{
    evictor->ledger->records[container].aged_at = ((struct adaptive *)evictor)->tick;
}

static void set_rent(struct adaptive *adaptive)
{
    if (adaptive->worth_samples < MIN_RENT_SAMPLES)
        return;
    uint32_t rank = (uint32_t)((float)adaptive->worth_samples * RENT_QUANTILE);
    uint32_t bin = 0;
    for (; adaptive->worths[bin] <= rank; bin++)
        rank -= adaptive->worths[bin];

    float worth = LOWEST_RENT * exp2f(((float)bin + 0.5F) / BINS_PER_OCTAVE);
    adaptive->rent = (adaptive->rent + worth) / 2;
    adaptive->worth_samples = 0;
    memset(adaptive->worths, 0, sizeof(adaptive->worths));
}

/* The forecast needs a cacheful to tell a scan from a new working set, and by then the old one
 * would be gone. So while hardly anything is read twice, new blocks must prove themselves first. */
static void check_for_scan(struct adaptive *adaptive, uint64_t tick_blocks)
{
    uint64_t reads = PEEK(adaptive->first_reads) + PEEK(adaptive->second_reads);
    if (reads < max_u64(tick_blocks / SCAN_CHECKS_PER_TICK, SCAN_CHECK_MIN_READS))
        return;
    float first_reads = (float)TAKE(adaptive->first_reads);
    POKE(adaptive->scanning, (float)TAKE(adaptive->second_reads) < first_reads * SCAN_REREADS);
}

static void adaptive_update(struct evictor *evictor)
{
    struct adaptive *adaptive = (struct adaptive *)evictor;
    const struct ledger *ledger = evictor->ledger;
    uint64_t tick_blocks =
        max_u64(PEEK(ledger->flash_blocks) / TICKS_PER_CACHEFUL, MIN_TICK_BLOCKS);
    uint64_t ticks = (PEEK(ledger->offers) - adaptive->tick_began_at) / tick_blocks;
    check_for_scan(adaptive, tick_blocks);
    if (ticks == 0)
        return;

    adaptive->tick_began_at += ticks * tick_blocks;
    for (ticks = min_u64(ticks, MAX_TICKS_AT_ONCE); ticks > 0; ticks--) {
        adaptive->tick++;
        forecast_tick(adaptive->forecast);
    }
    forecast_predict(adaptive->forecast, adaptive->prospects);
    set_rent(adaptive);
    publish(adaptive);
}

/* A mark has no room for the time spent in an age, so all of a container's blocks of one age move
 * on together, once in that age's length. */
static void age_by_one_tick(struct ledger *ledger, struct record *record, container_id_t container)
{
    uint64_t phase = ++record->aged_at + container;
    uint32_t moving_ages = 1;
    while (moving_ages < AGE_COUNT - 1 && phase % age_ticks(moving_ages) == 0)
        moving_ages++;

    for (const struct slot_run *run = record->runs; run < record->runs + record->run_count; run++) {
        _Atomic uint8_t *marks = &ledger->marks[run->first];
        for (uint32_t i = 0; i < run->count; i++) {
            uint8_t mark = PEEK(marks[i]);
            if (mark >= AGE_COUNT && mark % AGE_COUNT < moving_ages)
                POKE(marks[i], (uint8_t)(mark + 1));
        }
    }
}

/* The hits per slot and tick that evicting a container would lose. */
static float worth_of(const struct adaptive *adaptive, const struct record *record)
{
    const struct ledger *ledger = adaptive->evictor.ledger;
    float loss = 0;
    for (const struct slot_run *run = record->runs; run < record->runs + record->run_count; run++) {
        for (uint32_t i = 0; i < run->count; i++)
            loss += adaptive->losses[PEEK(ledger->marks[run->first + i])];
    }
    return loss / (float)record->slot_count;
}

static void adaptive_visit(struct evictor *evictor, container_id_t container)
{
    struct adaptive *adaptive = (struct adaptive *)evictor;
    struct record *record = &evictor->ledger->records[container];
    for (uint32_t i = 0; i < MAX_TICKS_AT_ONCE && record->aged_at < adaptive->tick; i++)
        age_by_one_tick(evictor->ledger, record, container);

    /* A census is dear, and matters only for the containers that could set the rent. */
    float worth = fmaxf(worth_of(adaptive, record), LOWEST_RENT);
    if (worth < 2 * adaptive->rent ? !ledger_may_take(evictor->ledger, container)
                                   : !ledger_evictable(evictor->ledger, container))
        return;
    uint32_t bin = (uint32_t)(log2f(worth / LOWEST_RENT) * BINS_PER_OCTAVE);
    adaptive->worths[min_u32(bin, WORTH_BINS - 1)]++;
    adaptive->worth_samples++;
}

/* The cache copies only so much out of a victim, so one that is mostly sheltered comes last. */
static float shelter_rents(struct ledger *ledger, container_id_t container)
{
    float part = (float)ledger_census(ledger, container).sheltered_blocks /
                 (float)ledger->records[container].slot_count;
    return MOST_LOSS_RENTS * (part > 0.5F ? 1 + part : part);
}

static container_id_t adaptive_victim(struct evictor *evictor)
{
    const struct adaptive *adaptive = (struct adaptive *)evictor;
    container_id_t victim = NO_CONTAINER;
    float lowest = INFINITY;
    uint32_t samples = 0;
    for (uint32_t tries = 0; tries < VICTIM_TRIES && samples < VICTIM_SAMPLES; tries++) {
        container_id_t container = ledger_draw(evictor->ledger);
        if (!ledger_evictable(evictor->ledger, container))
            continue;
        samples++;
        const struct record *record = &evictor->ledger->records[container];
        float worth = worth_of(adaptive, record);
        if (worth >= lowest)
            continue;
        worth += adaptive->rent * shelter_rents(evictor->ledger, container);
        if (worth < lowest) {
            lowest = worth;
            victim = container;
        }
    }
    return victim;
}

static enum placement adaptive_keep(struct evictor *evictor, uint8_t mark)
{
    const struct adaptive *adaptive = (struct adaptive *)evictor;
    bool pays = adaptive->prospects[mark].net_density > adaptive->rent * COPY_RENTS;
    return pays ? PLACE_HOT : PLACE_NOWHERE;
}

const struct eviction_ops adaptive_eviction = {
    .create = adaptive_create,
    .free = adaptive_free,
    .hit = adaptive_hit,
    .admit = adaptive_admit,
    .reads = adaptive_reads,
    .mark = adaptive_mark,
    .enter = adaptive_enter,
    .update = adaptive_update,
    .visit = adaptive_visit,
    .victim = adaptive_victim,
    .keep = adaptive_keep,
};
