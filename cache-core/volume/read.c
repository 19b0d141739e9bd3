#include "cache-core/volume/read.h"

#include <errno.h>
#include <string.h>

#include "cache-core/delta/delta.h"
#include "cache-core/flash/append.h"
#include "cache-core/flash/block.h"
#include "cache-core/flash/load.h"
#include "cache-core/journal/commit.h"
#include "cache-core/volume/backend.h"
#include "cache-core/volume/claims.h"
#include "cache-core/volume/tags.h"
#include "common/scratch.h"

enum {
    WAVE_RUNS = 16,
    FILL_BLOCKS = 32,
};

enum purpose {
    FOR_CLIENT,
    FOR_WRITER,
    FOR_PREFETCH,
    FOR_REFETCH,
};

struct piece {
    struct volume *volume;
    enum purpose purpose;
    const struct policy_hint *hint; /* NULL unless it is for a client */
    uint64_t offset;
    uint64_t size_bytes;
    uint64_t first; /* block */
    uint32_t count;
    uint32_t missing_count;
    uint8_t *data; /* whole blocks */
    struct entry entries[PIECE_BLOCKS];
    bool loaded[PIECE_BLOCKS];
    bool missing[PIECE_BLOCKS];
};

/* The delta layer may wait for space, so this comes after the grace period. */
static bool patch(struct volume *volume, const struct entry *entry, uint8_t *data)
{
    return !(entry->flags & ENTRY_PATCHED) ||
           !delta_patch(volume->delta, key_block(entry->key), data);
}

bool read_cached_block(struct volume *volume, uint64_t block, struct entry *entry, uint8_t *data,
                       uint8_t *unpatched)
{
    struct cache *cache = volume->cache;
    bool loaded;

    grace_ticket ticket = grace_enter(&cache->grace);
    index_find(cache->index, volume_key(volume, block), entry);
    load_blocks(cache, entry, 1, LOAD_PLAIN, data, &loaded);
    grace_leave(ticket);

    if (loaded && unpatched)
        memcpy(unpatched, data, BLOCK_BYTES);
    return loaded && patch(volume, entry, data);
}

static uint8_t wanted_sectors(const struct piece *piece, uint32_t i)
{
    return sectors_touched(piece->first + i, piece->size_bytes, piece->offset);
}

static void look_up(struct piece *piece, uint32_t i)
{
    struct volume *volume = piece->volume;
    struct entry *entry = &piece->entries[i];
    uint8_t wanted = wanted_sectors(piece, i);

    index_find(volume->cache->index, volume_key(volume, piece->first + i), entry);
    if (volume->ignores_clean && entry_is_clean(entry))
        *entry = (struct entry){.key = entry->key, .slot = NO_SLOT};
    piece->missing[i] = (entry->mask & wanted) != wanted;
    /* A prefetch has no use for what is there already. */
    if (piece->purpose == FOR_PREFETCH && !piece->missing[i])
        entry->slot = NO_SLOT;
}

/* A block loses its other copies when it is destaged, which may happen while it is being read. */
static int explain_unreadable(struct cache *cache, const struct entry *entry)
{
    struct entry now;
    index_find(cache->index, entry->key, &now);
    return now.slot == entry->slot && (now.flags & ENTRY_DIRTY) ? -EIO : -EAGAIN;
}

/* Returns -EAGAIN if the blocks should be looked up again. */
static int read_from_flash(struct piece *piece)
{
    struct cache *cache = piece->volume->cache;

    grace_ticket ticket = grace_enter(&cache->grace);
    for (uint32_t i = 0; i < piece->count; i++)
        look_up(piece, i);
    load_blocks(cache, piece->entries, piece->count, LOAD_PLAIN, piece->data, piece->loaded);
    for (uint32_t i = 0; i < piece->count && piece->purpose == FOR_CLIENT; i++) {
        const struct entry *entry = &piece->entries[i];
        if (piece->loaded[i] && !piece->missing[i]) {
            container_id_t id = strip_at(cache, slot_strip(cache, entry->slot))->container;
            container_note_read(container_at(cache, id));
            policy_hit(cache->policy, id, entry->slot, entry->key, piece->hint);
        }
    }
    grace_leave(ticket);

    piece->missing_count = 0;
    for (uint32_t i = 0; i < piece->count; i++) {
        const struct entry *entry = &piece->entries[i];
        piece->loaded[i] =
            piece->loaded[i] && patch(piece->volume, entry, piece->data + i * BLOCK_BYTES);
        if (entry->slot != NO_SLOT && !piece->loaded[i]) {
            /* The backend's copy of a dirty sector is old, and is never served in its place. */
            if ((entry->flags & ENTRY_DIRTY) && (entry->mask & wanted_sectors(piece, i)))
                return explain_unreadable(cache, entry);
            piece->missing[i] = true;
        }
        piece->missing_count += piece->missing[i];
    }
    return 0;
}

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
    struct cache *cache = piece->volume->cache;
    struct append append = {APPEND_FILL, route->backend_failures, false,
                            piece->purpose == FOR_REFETCH, piece->hint};
    struct new_block blocks[FILL_BLOCKS];
    uint32_t count = 0;
    SCRATCH_SCOPE(room, cache->cipher ? FILL_BLOCKS * BLOCK_BYTES : 0);

    for (uint32_t i = first; i < end && room.bytes; i++) {
        enum placement placement = piece->missing[i] ? admit(piece, route, i) : PLACE_NOWHERE;
        if (placement != PLACE_NOWHERE) {
            struct new_block *block = &blocks[count];
            *block = (struct new_block){.key = piece->entries[i].key,
                                        .mask = FULL_MASK,
                                        .flags = route->entry_flags,
                                        .tagged_class = route->tagged_class,
                                        .placement = placement,
                                        .arrival = ARRIVAL_READ_MISS,
                                        .seen = piece->entries[i].slot};
            codec_store(cache, block->key, piece->data + i * BLOCK_BYTES,
                        cache->cipher ? room.bytes + count * BLOCK_BYTES : NULL, &block->stored);
            count++;
        }
        if (count && (count == FILL_BLOCKS || i + 1 == end)) {
            if (append_blocks(cache, &append, blocks, count))
                return;
            count = 0;
        }
    }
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

static int read_misses(const struct piece *piece)
{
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

static int read_blocks(struct piece *piece)
{
    struct volume *volume = piece->volume;

    int err;
    do
        err = read_from_flash(piece);
    while (err == -EAGAIN);
    if (!err && piece->purpose == FOR_CLIENT) {
        if (piece->missing_count < piece->count)
            volume->read_hit_blocks += piece->count - piece->missing_count;
        if (piece->missing_count)
            volume->read_miss_blocks += piece->missing_count;
    }
    return err || !piece->missing_count ? err : read_misses(piece);
}

/* The caller has claimed the piece. `buffer` is NULL for a fetch. */
static int read_piece(struct volume *volume, enum purpose purpose, const struct policy_hint *hint,
                      uint8_t *buffer, uint64_t size_bytes, uint64_t offset)
{
    struct span span = span_of(size_bytes, offset);
    struct piece piece;

    piece.volume = volume;
    piece.purpose = purpose;
    piece.hint = hint;
    piece.offset = offset;
    piece.size_bytes = size_bytes;
    piece.first = span.first;
    piece.count = (uint32_t)(span.end - span.first);
    piece.data = buffer;
    if (buffer && size_bytes == piece.count * BLOCK_BYTES)
        return read_blocks(&piece);

    SCRATCH_SCOPE(whole, piece.count * BLOCK_BYTES);
    piece.data = whole.bytes;
    int err = whole.bytes ? read_blocks(&piece) : -ENOMEM;
    if (!err && buffer && !volume->cache->dataless)
        memcpy(buffer, whole.bytes + offset % BLOCK_BYTES, size_bytes);
    return err;
}

static int read_pieces(struct volume *volume, enum purpose purpose, const struct policy_hint *hint,
                       uint8_t *buffer, uint64_t size_bytes, uint64_t offset)
{
    for (uint64_t done = 0; done < size_bytes;) {
        uint64_t step = piece_bytes(size_bytes - done, offset + done);
        CLAIM_SCOPE(volume->claims, span_of(step, offset + done), false);
        int err =
            read_piece(volume, purpose, hint, buffer ? buffer + done : NULL, step, offset + done);
        if (!err && !buffer)
            err = cache_check_cancel(volume->cache, NULL);
        if (err)
            return err;
        done += step;
    }
    return 0;
}

int volume_read(struct volume *volume, void *buffer, uint64_t size_bytes, uint64_t offset)
{
    struct policy_hint hint =
        policy_request(volume->cache->policy, volume->record.id, size_bytes, offset, false);
    return read_pieces(volume, FOR_CLIENT, &hint, buffer, size_bytes, offset);
}

int volume_fetch(struct volume *volume, uint64_t size_bytes, uint64_t offset, bool only_if_room)
{
    return read_pieces(volume, only_if_room ? FOR_REFETCH : FOR_PREFETCH, NULL, NULL, size_bytes,
                       offset);
}

int read_claimed(struct volume *volume, void *buffer, uint64_t size_bytes, uint64_t offset)
{
    return read_piece(volume, FOR_WRITER, NULL, buffer, size_bytes, offset);
}
