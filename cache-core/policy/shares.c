#include "cache-core/policy/shares.h"

#include <math.h>

#include "cache-core/policy/relaxed.h"
#include "common/sparse.h"
#include "common/units.h"

/* Bounds, as parts of a share. A colder volume starts giving later, and then gives more. */
#define UPPER_HOTTEST 0.90
#define UPPER_COLDEST 0.95
#define LOWER_HOTTEST 0.85
#define LOWER_COLDEST 0.75
/* Minimums are scaled down to this part of the cache, or nothing could be evicted. */
#define MOST_GUARANTEED 0.90
#define HALF_LIFE_CACHEFULS 8.0

enum {
    DIVISIONS_PER_CACHEFUL = 16,
    HEADROOM_DIVISOR = 16, /* trimming starts this far under a maximum, so writes rarely meet it */
    PRESSURE_SCALE = 1024,
};

struct share {
    _Atomic uint64_t cutoff_bytes;
    _Atomic uint64_t max_blocks; /* 0: none */
    _Atomic enum standing standing;
    bool known;
    bool giving;
    uint64_t min_blocks;
    uint64_t guaranteed_blocks;
    uint64_t entitled_blocks;
    uint64_t upper_blocks;
    uint64_t lower_blocks;

    _Alignas(CACHE_LINE_BYTES) _Atomic uint64_t held_blocks;
    _Atomic uint64_t new_hits;
    _Atomic uint64_t new_misses;
    double hits;
    double misses;
    double activity;
};

struct shares {
    uint32_t volume_end;
    uint32_t holding_volumes;
    uint32_t excess_volumes;
    uint64_t held_blocks;
    uint64_t room_blocks;
    uint64_t divided_at_traffic;
    uint64_t divided_blocks;
    _Atomic uint64_t excess_demand;
    struct share volumes[MAX_VOLUMES + 1];
};

struct totals {
    double activity;
    double hottest;
    double coldest;
    double min_blocks;
    uint32_t volumes;
};

uint64_t shares_memory_bytes(void)
{
    return sizeof(struct shares);
}

struct shares *shares_create(uint64_t flash_blocks)
{
    struct shares *shares = sparse_alloc(sizeof(*shares));
    if (shares)
        shares->room_blocks = flash_blocks;
    return shares;
}

void shares_free(struct shares *shares)
{
    sparse_free(shares, sizeof(*shares));
}

void shares_count_reads(struct shares *shares, uint32_t volume, uint32_t hits, uint32_t misses)
{
    if (hits)
        BUMP(shares->volumes[volume].new_hits, hits);
    if (misses)
        BUMP(shares->volumes[volume].new_misses, misses);
}

enum standing shares_standing(const struct shares *shares, uint32_t volume)
{
    return PEEK(shares->volumes[volume].standing);
}

bool shares_near_maximum(const struct shares *shares, uint32_t volume)
{
    const struct share *share = &shares->volumes[volume];
    uint64_t max_blocks = PEEK(share->max_blocks);
    return max_blocks && PEEK(share->held_blocks) >= max_blocks - 2 * max_blocks / HEADROOM_DIVISOR;
}

bool shares_ask_room(struct shares *shares, uint32_t volume)
{
    struct share *share = &shares->volumes[volume];
    if (PEEK(share->standing) != STANDING_EXCESS)
        return true;
    BUMP(shares->excess_demand, 1);
    return PEEK(share->held_blocks) < PEEK(share->max_blocks);
}

uint64_t shares_cutoff_bytes(const struct shares *shares, uint32_t volume)
{
    return PEEK(shares->volumes[volume].cutoff_bytes);
}

static enum standing standing_of(const struct share *share)
{
    uint64_t held_blocks = PEEK(share->held_blocks);
    uint64_t max_blocks = PEEK(share->max_blocks);
    if (max_blocks && held_blocks >= max_blocks - max_blocks / HEADROOM_DIVISOR)
        return STANDING_EXCESS;
    if (share->guaranteed_blocks && held_blocks <= share->guaranteed_blocks)
        return STANDING_GUARANTEED;
    if (held_blocks < share->lower_blocks)
        return STANDING_SHORT;
    return share->giving || !share->upper_blocks ? STANDING_GIVING : STANDING_WITHIN;
}

static void review(struct shares *shares, struct share *share)
{
    uint64_t held_blocks = PEEK(share->held_blocks);
    if (held_blocks > share->upper_blocks)
        share->giving = true;
    else if (held_blocks <= share->lower_blocks)
        share->giving = false;

    enum standing before = PEEK(share->standing);
    enum standing now = standing_of(share);
    if (now == before)
        return;
    shares->excess_volumes += now == STANDING_EXCESS;
    shares->excess_volumes -= before == STANDING_EXCESS;
    POKE(share->standing, now);
}

/* Counting every access, as the paper does, would reward a scan; counting hits alone would reward
 * random reads that are merely fast. */
static double activity_of(const struct share *share)
{
    return share->hits < 1 ? 0 : sqrt(share->hits) * share->hits / (share->hits + share->misses);
}

static struct totals measure(struct shares *shares, double decay)
{
    struct totals totals = {.coldest = INFINITY};
    for (uint32_t volume = 0; volume < shares->volume_end; volume++) {
        struct share *share = &shares->volumes[volume];
        if (!share->known)
            continue;
        share->hits = share->hits * decay + (double)TAKE(share->new_hits);
        share->misses = share->misses * decay + (double)TAKE(share->new_misses);
        share->activity = activity_of(share);
        totals.activity += share->activity;
        totals.hottest = fmax(totals.hottest, share->activity);
        totals.coldest = fmin(totals.coldest, share->activity);
        totals.min_blocks += (double)share->min_blocks;
        totals.volumes++;
    }
    return totals;
}

static void entitle(struct share *share, const struct totals *totals, double cache_blocks)
{
    double guaranteed = (double)share->min_blocks;
    if (totals->min_blocks > cache_blocks * MOST_GUARANTEED)
        guaranteed *= cache_blocks * MOST_GUARANTEED / totals->min_blocks;
    double open_blocks = cache_blocks - fmin(totals->min_blocks, cache_blocks * MOST_GUARANTEED);
    double part = totals->activity > 0 ? share->activity / totals->activity : 1.0 / totals->volumes;
    double earned = open_blocks * part;
    uint64_t max_blocks = PEEK(share->max_blocks);
    if (max_blocks) {
        guaranteed = fmin(guaranteed, (double)max_blocks);
        earned = fmin(earned, (double)max_blocks - guaranteed);
    }

    double spread = totals->hottest - totals->coldest;
    double coldness = spread > 0 ? (totals->hottest - share->activity) / spread : 0;
    double upper = UPPER_HOTTEST + coldness * (UPPER_COLDEST - UPPER_HOTTEST);
    double lower = LOWER_HOTTEST + coldness * (LOWER_COLDEST - LOWER_HOTTEST);
    /* A volume on its own has no one to be sheltered from. */
    double sheltered = totals->volumes > 1 && totals->activity > 0 ? earned : 0;

    share->guaranteed_blocks = (uint64_t)guaranteed;
    share->entitled_blocks = (uint64_t)(guaranteed + earned);
    share->upper_blocks = (uint64_t)(guaranteed + sheltered * upper);
    share->lower_blocks = (uint64_t)(guaranteed + sheltered * lower);
}

static void divide(struct shares *shares, double decay)
{
    struct totals totals = measure(shares, decay);
    shares->divided_blocks = shares->held_blocks + shares->room_blocks;
    for (uint32_t volume = 0; volume < shares->volume_end; volume++) {
        struct share *share = &shares->volumes[volume];
        if (!share->known)
            continue;
        entitle(share, &totals, (double)shares->divided_blocks);
        review(shares, share);
    }
}

void shares_set_volume(struct shares *shares, uint32_t volume, const struct volume_options *options)
{
    static const struct volume_options forgotten;
    struct share *share = &shares->volumes[volume];
    share->known = options != NULL;
    if (!options) {
        options = &forgotten;
        share->hits = share->misses = 0;
        share->guaranteed_blocks = share->entitled_blocks = 0;
        share->upper_blocks = share->lower_blocks = 0;
    }
    share->min_blocks = divide_up(options->min_cache_bytes, BLOCK_BYTES);
    POKE(share->max_blocks, divide_up(options->max_cache_bytes, BLOCK_BYTES));
    POKE(share->cutoff_bytes, options->sequential_cutoff_bytes);
    shares->volume_end = max_u32(shares->volume_end, volume + 1);
    review(shares, share);
    divide(shares, 1);
}

void shares_add_block(struct shares *shares, uint32_t volume)
{
    struct share *share = &shares->volumes[volume];
    uint64_t held_blocks = PEEK(share->held_blocks);
    shares->holding_volumes += held_blocks == 0;
    shares->held_blocks++;
    POKE(share->held_blocks, held_blocks + 1);
    review(shares, share);
}

void shares_remove_block(struct shares *shares, uint32_t volume)
{
    struct share *share = &shares->volumes[volume];
    uint64_t held_blocks = PEEK(share->held_blocks);
    if (held_blocks == 0)
        return;
    shares->holding_volumes -= held_blocks == 1;
    shares->held_blocks--;
    POKE(share->held_blocks, held_blocks - 1);
    review(shares, share);
}

void shares_update(struct shares *shares, uint64_t room_blocks, uint64_t traffic_blocks)
{
    shares->room_blocks = room_blocks;
    uint64_t cache_blocks = max_u64(shares->held_blocks + room_blocks, 1);
    uint64_t step_blocks = cache_blocks / DIVISIONS_PER_CACHEFUL;
    uint64_t elapsed_blocks = traffic_blocks - shares->divided_at_traffic;
    uint64_t resized_blocks = max_u64(cache_blocks, shares->divided_blocks) -
                              min_u64(cache_blocks, shares->divided_blocks);
    if (elapsed_blocks <= step_blocks && resized_blocks <= step_blocks)
        return;
    shares->divided_at_traffic = traffic_blocks;
    divide(shares, exp2(-(double)elapsed_blocks / (double)cache_blocks / HALF_LIFE_CACHEFULS));
}

uint64_t shares_entitled_blocks(const struct shares *shares, uint32_t volume)
{
    return shares->volumes[volume].entitled_blocks;
}

uint64_t shares_pressure(const struct shares *shares, uint32_t volume)
{
    const struct share *share = &shares->volumes[volume];
    if (PEEK(share->standing) == STANDING_EXCESS)
        return UINT64_MAX;
    return PEEK(share->held_blocks) * PRESSURE_SCALE / (share->entitled_blocks + 1);
}

bool shares_contested(const struct shares *shares)
{
    return shares->holding_volumes > 1 || shares_any_excess(shares);
}

bool shares_any_excess(const struct shares *shares)
{
    return shares->excess_volumes > 0;
}

uint64_t shares_excess_demand(const struct shares *shares)
{
    return PEEK(shares->excess_demand);
}
