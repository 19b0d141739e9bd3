#include "service/meter.h"

#include <stdatomic.h>

#include "common/sparse.h"
#include "common/units.h"
#include "service/json.h"

/* Four buckets to each doubling, from a microsecond to half an hour. */
enum {
    STEPS = 4,
    STEP_BITS = 2,
    FINEST_BITS = 8,
    BUCKETS = 128,
};

enum counter {
    COUNTER_BYTES = BUCKETS,
    COUNTER_ERRORS,
    COUNTER_TOTAL_NS,
    COUNTERS,
};

struct meter {
    _Atomic uint32_t used_shards; /* so that a reading touches no other page */
    struct {
        _Alignas(128) _Atomic uint64_t counters[REQUEST_KINDS][COUNTERS];
    } shards[SHARD_COUNT];
};

struct meter *meter_create(void)
{
    return sparse_alloc(sizeof(struct meter));
}

void meter_free(struct meter *meter)
{
    sparse_free(meter, sizeof(*meter));
}

static uint32_t bucket_of(uint64_t latency_ns)
{
    uint64_t units = latency_ns >> FINEST_BITS;
    if (units < STEPS)
        return (uint32_t)units;
    uint32_t shift = (uint32_t)(63 - __builtin_clzll(units) - STEP_BITS);
    return min_u32(shift * STEPS + (uint32_t)(units >> shift), BUCKETS - 1);
}

static uint64_t upper_ns(uint32_t bucket)
{
    uint64_t units = bucket < STEPS
                         ? bucket + 1
                         : (uint64_t)(STEPS + bucket % STEPS + 1) << (bucket / STEPS - 1);
    return units << FINEST_BITS;
}

static void count(_Atomic uint64_t *counter, uint64_t amount)
{
    atomic_fetch_add_explicit(counter, amount, memory_order_relaxed);
}

void meter_record(struct meter *meter, uint32_t shard, enum request_kind kind, uint64_t size_bytes,
                  uint64_t latency_ns, bool failed)
{
    _Atomic uint64_t *counters = meter->shards[shard].counters[kind];

    if (!(meter->used_shards & 1U << shard))
        meter->used_shards |= 1U << shard;
    count(&counters[bucket_of(latency_ns)], 1);
    count(&counters[COUNTER_TOTAL_NS], latency_ns);
    count(&counters[failed ? COUNTER_ERRORS : COUNTER_BYTES], failed ? 1 : size_bytes);
}

uint64_t meter_bytes(const struct meter *meter, enum request_kind kind)
{
    uint64_t bytes = 0;
    for (uint32_t shard = 0; shard < SHARD_COUNT; shard++)
        if (meter->used_shards & 1U << shard)
            bytes += meter->shards[shard].counters[kind][COUNTER_BYTES];
    return bytes;
}

static uint64_t percentile_ns(const uint64_t *sums, uint64_t requests, uint64_t per_mille)
{
    uint64_t wanted = requests - requests * (1000 - per_mille) / 1000;
    uint64_t seen = 0;

    for (uint32_t bucket = 0; requests && bucket < BUCKETS; bucket++) {
        seen += sums[bucket];
        if (seen >= wanted)
            return upper_ns(bucket);
    }
    return 0;
}

static json_t *describe_kind(const uint64_t *sums, bool histograms)
{
    json_t *kind = json_object();
    json_t *histogram = histograms ? json_array() : NULL;
    uint64_t requests = 0;

    for (uint32_t bucket = 0; bucket < BUCKETS; bucket++) {
        requests += sums[bucket];
        if (histograms && sums[bucket])
            json_add_pair(histogram, upper_ns(bucket), sums[bucket]);
    }
    json_put_u64(kind, "count", requests);
    json_put_u64(kind, "bytes", sums[COUNTER_BYTES]);
    json_put_u64(kind, "errors", sums[COUNTER_ERRORS]);
    json_put_u64(kind, "total_ns", sums[COUNTER_TOTAL_NS]);
    json_put_u64(kind, "p50_ns", percentile_ns(sums, requests, 500));
    json_put_u64(kind, "p90_ns", percentile_ns(sums, requests, 900));
    json_put_u64(kind, "p99_ns", percentile_ns(sums, requests, 990));
    json_put_u64(kind, "p999_ns", percentile_ns(sums, requests, 999));
    if (histograms)
        json_put(kind, "histogram", histogram);
    return kind;
}

json_t *meter_describe(const struct meter *meter, bool histograms)
{
    static const char *const names[REQUEST_KINDS] = {"read", "write", "flush", "trim", "zero"};
    json_t *requests = json_object();
    uint32_t used_shards = meter ? meter->used_shards : 0;

    for (size_t kind = 0; kind < REQUEST_KINDS; kind++) {
        uint64_t sums[COUNTERS] = {0};
        for (uint32_t shard = 0; shard < SHARD_COUNT; shard++)
            for (size_t i = 0; i < COUNTERS && used_shards & 1U << shard; i++)
                sums[i] += meter->shards[shard].counters[kind][i];
        json_put(requests, names[kind], describe_kind(sums, histograms));
    }
    return requests;
}
