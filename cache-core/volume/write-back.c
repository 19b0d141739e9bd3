#include "cache-core/volume/write-back.h"

#include <errno.h>

#include "cache-core/flash/block.h"
#include "cache-core/flash/load.h"
#include "cache-core/flash/stream.h"
#include "cache-core/journal/commit.h"
#include "cache-core/volume/backend.h"
#include "cache-core/volume/claims.h"
#include "cache-core/volume/deferral.h"
#include "common/scratch.h"

#define RETRY_NS (5 * NS_PER_S)

enum {
    WAVE_REQUESTS = 32,
    MAX_FAILED_RETRIES = 48,
};

struct group {
    struct volume *volume;
    struct batch_item *items;
    uint32_t count;
    uint8_t *data;
    uint8_t *current; /* the bases, if parity is deferred */
    struct entry entries[MAX_LOAD_BLOCKS];
    struct entry bases[MAX_LOAD_BLOCKS];
    bool loaded[MAX_LOAD_BLOCKS];
    bool has_base[MAX_LOAD_BLOCKS];
    struct deferring_device deferring;
    struct device_request requests[WAVE_REQUESTS];
    uint32_t request_count;
    uint32_t failures;
    uint64_t retry_until_ns;
    int err;
};

/* A group ends between stripes where it can, so that none is written in two halves. */
static uint32_t count_items(const struct volume *volume, const struct batch *batch,
                            struct group_limits limits)
{
    const struct batch_item *items = batch->items + batch->next;
    uint32_t most = min_u32(batch->count - batch->next, MAX_LOAD_BLOCKS);
    uint64_t stripe_blocks = max_u64(volume->backend.device->stripe_bytes / BLOCK_BYTES, 1);
    uint32_t runs = 1;
    uint32_t at_edge = 0;

    for (uint32_t count = 1; count < most; count++) {
        bool adjacent = items[count].block == items[count - 1].block + 1;
        if (!adjacent || items[count].block % stripe_blocks == 0) {
            at_edge = count;
            runs += !adjacent;
            if (runs > limits.runs || count >= limits.blocks)
                return count;
        }
    }
    return most == MAX_LOAD_BLOCKS && at_edge ? at_edge : most;
}

/* Returns the round that makes these versions durable, or 0. */
static uint64_t resolve(struct group *group)
{
    struct volume *volume = group->volume;
    struct cache *cache = volume->cache;
    bool staged = false;

    for (uint32_t i = 0; i < group->count; i++) {
        struct batch_item *item = &group->items[i];
        struct entry *entry = &group->entries[i];
        struct entry *base = &group->bases[i];

        base->slot = NO_SLOT;
        if (!batch_resolve(volume, item, entry)) {
            entry->slot = NO_SLOT;
            continue;
        }
        item->slot = entry->slot;
        item->serial = slot_container(cache, entry->slot)->serial;
        if (entry->flags & ENTRY_DIRTY)
            staged |= stream_freeze(cache, entry->slot);
        /* Once the write is tried, no one knows what the backend holds. */
        if (volume->delta &&
            index_find(cache->index, make_key(volume->record.id, SPACE_BASE, item->block), base))
            block_remove(cache, base->slot, DEPARTURE_INVALIDATED);
    }
    return staged ? commit_open_round(cache) : 0;
}

/* Locked; may wait. A version reaches the backend only once it is durable on flash: after a power
 * cut, the cache could otherwise hold a clean block that differs from the backend. */
static int load_durable(struct group *group)
{
    struct cache *cache = group->volume->cache;

    grace_ticket ticket = grace_enter(&cache->grace);
    uint64_t round = resolve(group);
    cache_unlock(cache);
    load_blocks(cache, group->entries, group->count, LOAD_PLAIN, group->data, group->loaded);
    load_blocks(cache, group->bases, group->count, LOAD_PLAIN, group->current, group->has_base);
    grace_leave(ticket);
    cache_lock(cache);

    int err = commit_until(cache, round);
    return !err && cache->state == ARRAY_DOWN ? -ENODEV : err;
}

static bool may_retry(const struct group *group, const struct device_request *request)
{
    return request->result == -EIO && group->failures < MAX_FAILED_RETRIES &&
           cache_now_ns(group->volume->cache) < group->retry_until_ns;
}

/* A bad sector fails a whole run, so the run is tried again in halves. */
static void settle_request(struct group *group, const struct device_request *request)
{
    uint64_t at = (uint64_t)((uint8_t *)request->buffer - group->data);
    struct span span = span_of(request->size_bytes, at);

    if (!request->result) {
        group->volume->backend.written_bytes += request->size_bytes;
        return;
    }
    group->failures++;
    if (span.end - span.first == 1 || !may_retry(group, request)) {
        for (uint64_t i = span.first; i < span.end; i++)
            group->items[i].written = false;
        group->err = group->err ? group->err : request->result;
        return;
    }

    uint64_t first_bytes = (span.first + span.end) / 2 * BLOCK_BYTES - at;
    struct device_request halves[2] = {*request, *request};
    halves[0].size_bytes = first_bytes;
    halves[1].size_bytes -= first_bytes;
    halves[1].offset += first_bytes;
    halves[1].buffer = (uint8_t *)request->buffer + first_bytes;
    device_run(halves, COUNT_OF(halves));
    settle_request(group, &halves[0]);
    settle_request(group, &halves[1]);
}

static void run_requests(struct group *group)
{
    group->retry_until_ns = cache_now_ns(group->volume->cache) + RETRY_NS;
    device_run(group->requests, group->request_count);
    for (uint32_t i = 0; i < group->request_count; i++)
        settle_request(group, &group->requests[i]);
    group->request_count = 0;
}

/* Positions count sectors from the start of the group's data. */
static void add_request(struct group *group, struct device *device, uint64_t first, uint64_t end)
{
    uint64_t offset = group->items[first / SECTORS_PER_BLOCK].block * BLOCK_BYTES +
                      first % SECTORS_PER_BLOCK * SECTOR_BYTES;
    uint64_t size_bytes =
        min_u64((end - first) * SECTOR_BYTES, minus_u64(device->size_bytes, offset));

    if (size_bytes)
        group->requests[group->request_count++] = (struct device_request){
            device, DEVICE_OP_WRITE, group->data + first * SECTOR_BYTES, size_bytes, offset, 0};
    if (group->request_count == WAVE_REQUESTS)
        run_requests(group);
}

static bool can_defer(const struct group *group, uint64_t first, uint64_t end)
{
    uint64_t last = (end - 1) / SECTORS_PER_BLOCK;

    if (first % SECTORS_PER_BLOCK || end % SECTORS_PER_BLOCK ||
        end - first > MAX_DEFERRED_BLOCKS * SECTORS_PER_BLOCK ||
        (group->items[last].block + 1) * BLOCK_BYTES > group->volume->device.size_bytes)
        return false;
    for (uint64_t i = first / SECTORS_PER_BLOCK; i <= last; i++) {
        if (!group->has_base[i])
            return false;
    }
    return true;
}

static void add_run(struct group *group, uint64_t first, uint64_t end)
{
    if (!can_defer(group, first, end)) {
        add_request(group, group->volume->backend.device, first, end);
        return;
    }
    for (; first < end; first += SECTORS_PER_BLOCK)
        add_request(group, &group->deferring.device, first, first + SECTORS_PER_BLOCK);
}

static bool has_sector(const struct group *group, uint64_t position)
{
    uint64_t i = position / SECTORS_PER_BLOCK;
    return group->loaded[i] && (group->entries[i].mask >> position % SECTORS_PER_BLOCK & 1);
}

static bool follows_on(const struct group *group, uint64_t position)
{
    uint64_t i = position / SECTORS_PER_BLOCK;
    return position % SECTORS_PER_BLOCK || group->items[i].block == group->items[i - 1].block + 1;
}

static void write_runs(struct group *group)
{
    uint64_t positions = (uint64_t)group->count * SECTORS_PER_BLOCK;

    deferral_device_init(&group->deferring, group->volume, group->data, group->current);
    for (uint32_t i = 0; i < group->count; i++)
        group->items[i].written = group->loaded[i] && (group->entries[i].flags & ENTRY_DIRTY);
    for (uint64_t first = 0, end = 1; first < positions; first = end++) {
        if (!has_sector(group, first))
            continue;
        while (end < positions && has_sector(group, end) && follows_on(group, end))
            end++;
        add_run(group, first, end);
    }
    run_requests(group);
}

/* The claim keeps a direct change from slipping between reading a version and writing it. */
static int write_claimed(struct group *group, struct span span)
{
    struct cache *cache = group->volume->cache;
    CLAIM_SCOPE(group->volume->backend_claims, span, true);

    cache_lock(cache);
    int err = load_durable(group);
    cache_unlock(cache);
    if (err)
        return err;
    write_runs(group);
    return group->err;
}

int write_back_group(struct volume *volume, struct batch *batch, struct group_limits limits)
{
    struct group group;
    group.volume = volume;
    group.items = batch->items + batch->next;
    group.count = count_items(volume, batch, limits);
    group.request_count = 0;
    group.failures = 0;
    group.err = 0;
    batch->next += group.count;

    SCRATCH_SCOPE(data, group.count * BLOCK_BYTES);
    SCRATCH_SCOPE(current, volume->delta ? group.count * BLOCK_BYTES : 0);
    group.data = data.bytes;
    group.current = current.bytes;
    struct change change = {.span = {group.items[0].block, group.items[group.count - 1].block + 1}};
    int err = data.bytes && current.bytes ? backend_begin_change(volume, &change) : -ENOMEM;
    if (err)
        return err;

    cache_unlock(volume->cache);
    err = write_claimed(&group, change.span);
    cache_lock(volume->cache);
    backend_end_change(volume, &change);
    return err;
}
