#include "cache-core/volume/read-miss.h"

#include <errno.h>
#include <string.h>

#include "cache-core/flash/appender.h"
#include "cache-core/flash/block.h"
#include "cache-core/journal/commit.h"
#include "cache-core/volume/backend.h"
#include "cache-core/volume/route.h"
#include "common/scratch.h"

enum {
    WAVE_RUNS = 16
};

static int run_reads(struct volume *volume, struct device_request *requests, size_t count)
{
    device_run(requests, count);
    for (size_t i = 0; i < count; i++) {
        if (requests[i].result)
            return requests[i].result;
        volume->backend.read_bytes += requests[i].size_bytes;
    }
    return 0;
}

static int read_missing_runs(const struct piece *piece)
{
    struct volume *volume = piece->volume;
    struct device_request requests[WAVE_RUNS];
    size_t count = 0;
    int err = 0;

    for (uint32_t first = 0, end = 1; first < piece->count && !err; first = end++) {
        if (!piece->missing[first])
            continue;
        while (end < piece->count && piece->missing[end])
            end++;

        uint64_t offset = (piece->first + first) * BLOCK_BYTES;
        uint64_t run_bytes = (end - first) * BLOCK_BYTES;
        uint64_t size_bytes = min_u64(run_bytes, volume->device.size_bytes - offset);
        uint8_t *buffer = piece->data + first * BLOCK_BYTES;
        memset(buffer + size_bytes, 0, run_bytes - size_bytes);
        requests[count++] = (struct device_request){
            volume->backend.device, DEVICE_OP_READ, buffer, size_bytes, offset, 0};
        if (count == WAVE_RUNS) {
            err = run_reads(volume, requests, count);
            count = 0;
        }
    }
    return err || !count ? err : run_reads(volume, requests, count);
}

/* The sectors that flash has of a missing block are newer than the backend's. */
static int read_from_backend(const struct piece *piece)
{
    uint32_t partial = 0;
    for (uint32_t i = 0; i < piece->count; i++)
        partial += piece->missing[i] && piece->loaded[i];
    SCRATCH_SCOPE(kept, partial * BLOCK_BYTES);
    if (!kept.bytes)
        return -ENOMEM;

    for (uint32_t i = 0, used = 0; used < partial; i++) {
        if (piece->missing[i] && piece->loaded[i])
            memcpy(kept.bytes + used++ * BLOCK_BYTES, piece->data + i * BLOCK_BYTES, BLOCK_BYTES);
    }
    bool for_client = piece->purpose <= FOR_WRITER;
    if (for_client)
        backend_enter(piece->volume);
    int err = read_missing_runs(piece);
    if (for_client)
        backend_leave(piece->volume);
    for (uint32_t i = 0, used = 0; used < partial; i++) {
        if (piece->missing[i] && piece->loaded[i])
            copy_sectors(piece->data + i * BLOCK_BYTES, kept.bytes + used++ * BLOCK_BYTES,
                         piece->entries[i].mask);
    }
    return err;
}

static enum placement admit(const struct piece *piece, const struct route *route, uint32_t i)
{
    struct policy *policy = piece->volume->cache->policy;
    const struct entry *entry = &piece->entries[i];

    if (route->mode == MODE_PASSTHROUGH || (entry->flags & ENTRY_DIRTY))
        return PLACE_NOWHERE;
    /* A block that was cached has earned its place already. */
    bool forced =
        route->wanted || piece->purpose != FOR_CLIENT || (entry->flags && !piece->loaded[i]);
    if (forced && policy_may_wear(policy))
        return route->wanted ? PLACE_HOT : PLACE_COLD;
    if (!piece->hint || piece->hint->bypass)
        return PLACE_NOWHERE;
    return policy_admit(policy, entry->key, ARRIVAL_READ_MISS, NO_SLOT, piece->hint);
}

/* Caching is a bonus here, so a failure costs the read nothing. */
static void fill(const struct piece *piece, const struct route *route, uint32_t first, uint32_t end)
{
    struct append append = {.rule = APPEND_FILL,
                            .backend_failures = route->backend_failures,
                            .only_if_room = piece->purpose == FOR_REFETCH,
                            .hint = piece->hint};
    struct appender appender;

    appender_begin(&appender, piece->volume->cache, &append);
    for (uint32_t i = first; i < end && !appender.err; i++) {
        enum placement placement = piece->missing[i] ? admit(piece, route, i) : PLACE_NOWHERE;
        if (placement != PLACE_NOWHERE)
            appender_add(&appender, piece->data + i * BLOCK_BYTES,
                         (struct new_block){.key = piece->entries[i].key,
                                            .mask = FULL_MASK,
                                            .flags = route->entry_flags,
                                            .tagged_class = route->tagged_class,
                                            .placement = placement,
                                            .arrival = ARRIVAL_READ_MISS,
                                            .seen = piece->entries[i].slot});
    }
    (void)appender_end(&appender);
}

static void drop_unreadable(const struct piece *piece)
{
    struct cache *cache = piece->volume->cache;

    for (uint32_t i = 0; i < piece->count; i++) {
        struct entry now;
        if (piece->entries[i].slot == NO_SLOT || piece->loaded[i] ||
            !entry_is_clean(&piece->entries[i]))
            continue;
        LOCK_SCOPE(&cache->mutex);
        commit_make_room(cache);
        if (block_is_still(cache, &piece->entries[i], &now) && entry_is_clean(&now))
            block_drop(cache, now.slot);
    }
}

static struct route route_from(const struct piece *piece, uint32_t first)
{
    LOCK_SCOPE(&piece->volume->cache->mutex);
    return route_request(piece->volume, (piece->count - first) * BLOCK_BYTES,
                         (piece->first + first) * BLOCK_BYTES);
}

static void announce_misses(const struct piece *piece)
{
    for (uint32_t i = 0; piece->hint && !piece->hint->bypass && i < piece->count; i++) {
        if (piece->missing[i])
            policy_expect(piece->volume->cache->policy, piece->entries[i].key);
    }
}

int read_misses(const struct piece *piece)
{
    announce_misses(piece);
    struct route route = route_from(piece, 0);
    uint64_t backend_failures = route.backend_failures;

    drop_unreadable(piece);
    if (piece->purpose >= FOR_PREFETCH && route.mode == MODE_PASSTHROUGH &&
        route.size_bytes >= piece->size_bytes)
        return 0;
    int err = read_from_backend(piece);

    for (uint32_t first = 0; first < piece->count && !err && piece->purpose != FOR_WRITER;) {
        uint32_t end = first + (uint32_t)divide_up(route.size_bytes, BLOCK_BYTES);
        route.backend_failures = backend_failures;
        fill(piece, &route, first, end);
        first = end;
        if (first < piece->count)
            route = route_from(piece, first);
    }
    return err;
}
