#include "cache-core/policy/forecast.h"

#include <math.h>
#include <stdlib.h>

#include "cache-core/policy/relaxed.h"
#include "cache-core/policy/scatter.h"
#include "common/units.h"

/* The hits that a write to flash must bring. It trades hit ratio against wear. */
#define WRITE_PRICE_HITS 0.26F
/* A block leaves only with its container, so even the shortest stay takes this long. */
#define MIN_STAY_TICKS 8.0F
#define HALF_LIFE_CACHEFULS 12.0F
/* With this many blocks behind an estimate, older ones only make it slow to notice a change. */
#define ENOUGH_BLOCKS 2000.0F

/* The prior: a block with n reads and an age of t ticks is read at a rate of
 * SCALE * n^EXPONENT / (t + DELAY). It weighs as much as so many watched blocks, and more in the
 * long ages, where one burst of reads would otherwise mislead for a long time. */
#define PRIOR_SCALE 0.32F
#define PRIOR_EXPONENT 1.2F
#define PRIOR_DELAY_TICKS 32.0F
#define PRIOR_WEIGHT 30.0F
#define PRIOR_WEIGHT_EXPONENT 1.5F
#define PRIOR_READS_OF_UNREAD 0.5F

enum {
    MAX_WATCHED = 32768,
    WATCHED_CACHEFULS = 8,
    /* A watch is one word: a fingerprint of the key, the tick of its last use, and its kind. */
    KIND_BITS = 8,
    TICK_BITS = 24,
    TICK_MASK = (1 << TICK_BITS) - 1,
};

struct tally {
    _Atomic uint32_t new_reads;
    _Atomic uint32_t new_writes;
    _Atomic uint32_t new_exposure; /* watched blocks that began a tick here */
    float reads;
    float writes;
    float exposure;
    float prior_reads;
    float prior_exposure;
};

struct forecast {
    uint32_t places; /* keys are spread over these, and the first watch_count are watched */
    uint32_t watch_count;
    _Atomic uint32_t tick;
    struct tally tallies[KIND_COUNT][AGE_COUNT];
    _Atomic uint64_t watches[];
};

/* What becomes of a block that enters an age. */
struct fate {
    float hits;
    float stay_ticks;
    float survival;
};

static void set_prior(struct tally tallies[AGE_COUNT], uint32_t reads)
{
    float scale =
        PRIOR_SCALE * (reads ? powf((float)reads, PRIOR_EXPONENT) : PRIOR_READS_OF_UNREAD);
    for (uint32_t age = 0; age < AGE_COUNT; age++) {
        float ticks = (float)age_ticks(age);
        float middle_tick = ticks - 1 + ticks / 2;
        tallies[age].prior_exposure = PRIOR_WEIGHT * powf(ticks, PRIOR_WEIGHT_EXPONENT);
        tallies[age].prior_reads =
            tallies[age].prior_exposure * scale / (middle_tick + PRIOR_DELAY_TICKS);
    }
}

struct forecast *forecast_create(uint64_t flash_blocks, const uint8_t reads[KIND_COUNT])
{
    uint32_t places = (uint32_t)min_u64(max_u64(flash_blocks, 1) * WATCHED_CACHEFULS, UINT32_MAX);
    uint32_t watch_count = min_u32(places, MAX_WATCHED);
    struct forecast *forecast = calloc(1, sizeof(*forecast) + watch_count * sizeof(uint64_t));
    if (!forecast)
        return NULL;

    forecast->places = places;
    forecast->watch_count = watch_count;
    for (uint32_t kind = 1; kind < KIND_COUNT; kind++)
        set_prior(forecast->tallies[kind], reads[kind]);
    return forecast;
}

void forecast_free(struct forecast *forecast)
{
    free(forecast);
}

static struct tally *tally_of(struct forecast *forecast, uint64_t watch, uint32_t tick)
{
    uint32_t ticks = (tick - (uint32_t)(watch >> KIND_BITS)) & TICK_MASK;
    uint32_t age = 31U - (uint32_t)__builtin_clz(ticks + 1);
    return &forecast->tallies[watch % KIND_COUNT][min_u32(age, AGE_COUNT - 1)];
}

static void count(_Atomic uint32_t *counter)
{
    POKE(*counter, PEEK(*counter) + 1);
}

void forecast_observe(struct forecast *forecast, block_key_t key, bool is_write, uint32_t kind)
{
    uint64_t hash = hash_u64(~key);
    uint32_t place = scatter_place(hash, forecast->places);
    if (place >= forecast->watch_count)
        return;

    uint32_t tick = PEEK(forecast->tick);
    uint64_t watch = PEEK(forecast->watches[place]);
    if (watch && watch >> (KIND_BITS + TICK_BITS) == (uint32_t)hash) {
        struct tally *tally = tally_of(forecast, watch, tick);
        count(is_write ? &tally->new_writes : &tally->new_reads);
    }
    POKE(forecast->watches[place], (hash << TICK_BITS | (tick & TICK_MASK)) << KIND_BITS | kind);
    count(&forecast->tallies[kind][0].new_exposure);
}

void forecast_tick(struct forecast *forecast)
{
    float slow_decay = exp2f(-1 / (HALF_LIFE_CACHEFULS * TICKS_PER_CACHEFUL));
    for (uint32_t kind = 1; kind < KIND_COUNT; kind++) {
        for (uint32_t age = 0; age < AGE_COUNT; age++) {
            struct tally *tally = &forecast->tallies[kind][age];
            float enough = ENOUGH_BLOCKS * (float)age_ticks(age);
            float decay = tally->exposure > enough ? enough / tally->exposure : slow_decay;
            tally->reads = tally->reads * decay + (float)TAKE(tally->new_reads);
            tally->writes = tally->writes * decay + (float)TAKE(tally->new_writes);
            tally->exposure = tally->exposure * decay + (float)TAKE(tally->new_exposure);
        }
    }

    uint32_t tick = BUMP(forecast->tick, 1) + 1;
    for (uint32_t place = 0; place < forecast->watch_count; place++) {
        uint64_t watch = PEEK(forecast->watches[place]);
        if (watch)
            count(&tally_of(forecast, watch, tick)->new_exposure);
    }
}

static struct fate fate_in(const struct tally *tally, uint32_t age)
{
    float exposure = tally->exposure + tally->prior_exposure;
    float read_chance = (tally->reads + tally->prior_reads) / exposure;
    float use_chance = read_chance + tally->writes / exposure;
    float end_chance = fminf(use_chance, 0.999F);
    float ended = -expm1f(log1pf(-end_chance) * (float)age_ticks(age));

    /* A block enters the first age, and meets its end, half-way through a tick on average. */
    float stay_ticks = ended / end_chance * (1 - end_chance / 2) * (age ? 1 : 0.5F);
    return (struct fate){ended * read_chance / use_chance, stay_ticks, 1 - ended};
}

static struct prospect best_prospect(const struct fate *fates, uint32_t fate_count)
{
    struct prospect best = {0};
    float hits = 0;
    float stay_ticks = MIN_STAY_TICKS;
    float survival = 1;
    for (uint32_t i = 0; i < fate_count; i++) {
        hits += survival * fates[i].hits;
        stay_ticks += survival * fates[i].stay_ticks;
        survival *= fates[i].survival;
        best.density = fmaxf(best.density, hits / stay_ticks);
        best.net_density = fmaxf(best.net_density, (hits - WRITE_PRICE_HITS) / stay_ticks);
    }
    return best;
}

void forecast_predict(const struct forecast *forecast, struct prospect *prospects)
{
    for (uint32_t kind = 1; kind < KIND_COUNT; kind++) {
        struct fate fates[AGE_COUNT];
        for (uint32_t age = 0; age < AGE_COUNT; age++)
            fates[age] = fate_in(&forecast->tallies[kind][age], age);

        for (uint32_t age = 0; age < AGE_COUNT; age++)
            prospects[kind * AGE_COUNT + age] = best_prospect(&fates[age], AGE_COUNT - age);
    }
}
