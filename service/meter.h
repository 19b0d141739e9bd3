/* Counts one volume's requests and their latencies.
 *
 * Each CPU has counters of its own, so recording contends for nothing. Calls are thread-safe.
 */
#pragma once

#include <jansson.h>
#include <sched.h>
#include <stdbool.h>
#include <stdint.h>

enum request_kind {
    REQUEST_READ,
    REQUEST_WRITE,
    REQUEST_FLUSH,
    REQUEST_TRIM,
    REQUEST_ZERO,
    REQUEST_KINDS,
};

enum {
    SHARD_COUNT = 16
};

static inline uint32_t current_shard(void)
{
    return (uint32_t)sched_getcpu() % SHARD_COUNT;
}

struct meter;

/* Returns NULL when memory ran out. */
struct meter *meter_create(void);
void meter_free(struct meter *meter);

void meter_record(struct meter *meter, uint32_t shard, enum request_kind kind, uint64_t size_bytes,
                  uint64_t latency_ns, bool failed);

uint64_t meter_bytes(const struct meter *meter, enum request_kind kind);
/* A volume's `requests` in the status. NULL gives zeros. */
json_t *meter_describe(const struct meter *meter, bool histograms);
