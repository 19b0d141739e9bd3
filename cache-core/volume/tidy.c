#include "cache-core/volume/tidy.h"

#include <string.h>

#include "cache-core/journal/commit.h"
#include "cache-core/journal/record.h"
#include "cache-core/volume/backend.h"
#include "common/checksum.h"
#include "common/scratch.h"

#define QUIET_NS NS_PER_S
/* A power cut costs the clean blocks of the regions written directly in about this long. */
#define UNFLUSHED_NS (10 * NS_PER_S)
#define WORN_UNFLUSHED_NS (3600 * NS_PER_S) /* over the wear limit */

static bool check_block(struct volume *volume, uint64_t block, uint32_t *check)
{
    uint64_t offset = block * BLOCK_BYTES;
    uint64_t size_bytes = min_u64(volume->backend.device->size_bytes - offset, BLOCK_BYTES);
    SCRATCH_SCOPE(data, BLOCK_BYTES);
    if (!data.bytes)
        return false;

    memset(data.bytes, 0, BLOCK_BYTES);
    if (size_bytes && device_read(volume->backend.device, data.bytes, size_bytes, offset))
        return false;
    *check = checksum_block(data.bytes);
    return true;
}

struct fingerprint backend_fingerprint(struct volume *volume)
{
    struct device *device = volume->backend.device;
    struct fingerprint fingerprint = {.valid = FINGERPRINT_STAMP,
                                      .identity = device_identify(device)};

    if (check_block(volume, 0, &fingerprint.first_check))
        fingerprint.valid |= FINGERPRINT_FIRST;
    if (check_block(volume, minus_u64(divide_up(device->size_bytes, BLOCK_BYTES), 1),
                    &fingerprint.last_check))
        fingerprint.valid |= FINGERPRINT_LAST;
    return fingerprint;
}

int tidy_backend(struct volume *volume)
{
    struct cache *cache = volume->cache;
    struct backend_gate *backend = &volume->backend;
    uint64_t change_count = backend->change_count;
    bool was_quiet = list_is_empty(&backend->changes);

    if ((volume->record.fingerprint.valid & FINGERPRINT_STAMP) &&
        region_set_is_empty(&volume->record.intents))
        return 0;
    int err = backend->device->read_only ? 0 : backend_flush(volume, backend->failures);
    if (err || !was_quiet || backend->change_count != change_count)
        return err;

    cache_unlock(cache);
    struct fingerprint fingerprint = backend_fingerprint(volume);
    cache_lock(cache);
    commit_make_room(cache);
    if (backend->change_count == change_count) {
        volume->record.fingerprint = fingerprint;
        record_volume(cache, &volume->record);
    }
    return 0;
}

bool tidy_is_due(const struct volume *volume, uint64_t now_ns)
{
    const struct backend_gate *backend = &volume->backend;
    bool has_intents = !region_set_is_empty(&volume->record.intents);

    if (backend->tidying || backend->device->read_only ||
        (backend->flush_result && now_ns < backend->flushed_ns + UNFLUSHED_NS))
        return false;
    /* Tidying costs a journal write now, and another at the next write round the cache. */
    if (!policy_may_wear(volume->cache->policy))
        return has_intents && now_ns >= backend->flushed_ns + WORN_UNFLUSHED_NS;
    if (has_intents && now_ns >= backend->flushed_ns + UNFLUSHED_NS)
        return true;
    return (has_intents || !(volume->record.fingerprint.valid & FINGERPRINT_STAMP)) &&
           list_is_empty(&backend->changes) && now_ns >= backend->changed_ns + QUIET_NS;
}
