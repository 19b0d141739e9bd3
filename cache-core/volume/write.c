#include "cache-core/volume/write.h"

#include <errno.h>
#include <string.h>

#include "cache-core/volume/claims.h"
#include "cache-core/volume/direct.h"
#include "cache-core/volume/route.h"
#include "cache-core/volume/throttle.h"
#include "cache-core/volume/write-piece.h"
#include "common/scratch.h"

/* Zeros up to this size are cached like any write; more would only push data out. */
#define CACHED_ZERO_BYTES (64 * KIB)
#define HELD_POLL_NS (50 * NS_PER_MS)

/* Reads the rest of the first and the last sector, and writes them whole. */
static int write_widened(struct write_piece *piece)
{
    struct volume *volume = piece->volume;
    uint64_t start = round_down(piece->offset, SECTOR_BYTES);
    uint64_t end = piece->offset + piece->size_bytes;
    uint64_t wide_end = min_u64(round_up(end, SECTOR_BYTES), volume->device.size_bytes);

    if (start == piece->offset && end == wide_end)
        return write_piece(piece);

    SCRATCH_SCOPE(wide, wide_end - start);
    int err = wide.bytes ? 0 : -ENOMEM;
    if (!err && start < piece->offset)
        err = read_claimed(volume, wide.bytes, piece->offset - start, start);
    if (!err && end < wide_end)
        err = read_claimed(volume, wide.bytes + (end - start), wide_end - end, end);
    if (err)
        return err;

    struct write_piece widened = *piece;
    memcpy(wide.bytes + (piece->offset - start), piece->data, piece->size_bytes);
    widened.data = wide.bytes;
    widened.offset = start;
    widened.size_bytes = wide_end - start;
    return write_piece(&widened);
}

/* Shortens the piece to its route. Returns false if it must pass the throttle first. */
static bool route_piece(struct write_piece *piece, bool throttled)
{
    struct volume *volume = piece->volume;
    LOCK_SCOPE(&volume->cache->mutex);

    piece->route = route_request(volume, piece->size_bytes, piece->offset);
    piece->size_bytes = piece->route.size_bytes;
    volume->written_ns = volume->cache->last_request_ns;
    return throttled || !(route_writes_back(&piece->route) || piece->route.held) ||
           !throttle_applies(volume);
}

enum obstacle {
    OBSTACLE_NONE,
    OBSTACLE_THROTTLE,
    OBSTACLE_HOLD, /* the cache is full, and the backend must not change */
};

/* `passed` is what the piece has just waited for. `err` is the result if there is no obstacle. */
static enum obstacle try_write(struct write_piece *piece, enum obstacle passed, int *err)
{
    CLAIM_SCOPE(piece->volume->claims, span_of(piece->size_bytes, piece->offset), true);

    if (!route_piece(piece, passed == OBSTACLE_THROTTLE))
        return OBSTACLE_THROTTLE;
    *err = write_widened(piece);
    return *err == -EAGAIN && piece->route.held ? OBSTACLE_HOLD : OBSTACLE_NONE;
}

static int wait_for(struct write_piece *piece, enum obstacle obstacle)
{
    struct cache *cache = piece->volume->cache;
    LOCK_SCOPE(&cache->mutex);

    if (obstacle == OBSTACLE_HOLD) {
        piece->throttled_out = false;
        cache_await_progress(cache, HELD_POLL_NS);
        return cache_check_cancel(cache, NULL);
    }
    int err = throttle_wait(piece->volume, span_of(piece->size_bytes, piece->offset));
    piece->throttled_out = err == -ENOSPC;
    return piece->throttled_out ? 0 : err;
}

/* No claim is held during a wait, so that reads of the same blocks go on. */
static int write_in_turn(struct write_piece *piece)
{
    enum obstacle obstacle = OBSTACLE_NONE;
    int err = 0;

    do {
        obstacle = try_write(piece, obstacle, &err);
        if (obstacle != OBSTACLE_NONE)
            err = wait_for(piece, obstacle);
    } while (obstacle != OBSTACLE_NONE && !err);
    return err;
}

/* With `repeats`, every piece starts at the start of `data`. */
static int write_pieces(struct volume *volume, const uint8_t *data, bool repeats,
                        const struct policy_hint *hint, uint64_t size_bytes, uint64_t offset)
{
    for (uint64_t done = 0; done < size_bytes;) {
        struct write_piece piece = {
            .volume = volume,
            .hint = hint,
            .data = repeats ? data : data + done,
            .offset = offset + done,
            .size_bytes = piece_bytes(size_bytes - done, offset + done),
        };
        int err = write_in_turn(&piece);
        if (err)
            return err;
        done += piece.size_bytes;
    }
    return 0;
}

int volume_write(struct volume *volume, const void *buffer, uint64_t size_bytes, uint64_t offset)
{
    struct span span = span_of(size_bytes, offset);
    struct policy_hint hint =
        policy_request(volume->cache->policy, volume->record.id, size_bytes, offset, true);

    volume->written_blocks += span.end - span.first;
    return write_pieces(volume, buffer, false, &hint, size_bytes, offset);
}

static int write_zeros(struct volume *volume, uint64_t size_bytes, uint64_t offset)
{
    uint64_t zeros_bytes = min_u64(size_bytes, PIECE_BLOCKS * BLOCK_BYTES);
    SCRATCH_SCOPE(zeros, zeros_bytes);
    if (!zeros.bytes)
        return -ENOMEM;
    memset(zeros.bytes, 0, zeros_bytes);
    return write_pieces(volume, zeros.bytes, true, NULL, size_bytes, offset);
}

/* Returns -EBUSY, having done nothing, if the backend is held. */
static int change_unless_held(struct volume *volume, const struct direct *direct)
{
    CLAIM_SCOPE(volume->claims, span_of(direct->size_bytes, direct->offset), true);

    cache_lock(volume->cache);
    bool held = volume->held;
    cache_unlock(volume->cache);
    if (held)
        return -EBUSY;
    int err = direct_change(volume, direct);
    return err == -EBUSY ? -EIO : err;
}

static bool writes_back(struct volume *volume, uint64_t size_bytes, uint64_t offset)
{
    LOCK_SCOPE(&volume->cache->mutex);
    struct route route = route_request(volume, size_bytes, offset);
    return route_writes_back(&route);
}

int volume_zero(struct volume *volume, uint64_t size_bytes, uint64_t offset, uint32_t flags)
{
    uint64_t end = offset + size_bytes;
    uint64_t inner_start = round_up(offset, SECTOR_BYTES);
    uint64_t inner_end = end == volume->device.size_bytes ? end : round_down(end, SECTOR_BYTES);

    if (inner_start >= inner_end ||
        (size_bytes <= CACHED_ZERO_BYTES && writes_back(volume, size_bytes, offset)))
        return flags & ZERO_FAST ? -ENOTSUP : write_zeros(volume, size_bytes, offset);

    struct direct direct = {.kind = DIRECT_ZERO,
                            .offset = inner_start,
                            .size_bytes = inner_end - inner_start,
                            .zero_flags = flags};
    int err = change_unless_held(volume, &direct);
    if (err == -EBUSY)
        return flags & ZERO_FAST ? -ENOTSUP : write_zeros(volume, size_bytes, offset);
    if (!err)
        err = write_zeros(volume, inner_start - offset, offset);
    return err ? err : write_zeros(volume, end - inner_end, inner_end);
}

int volume_trim(struct volume *volume, uint64_t size_bytes, uint64_t offset)
{
    uint64_t end = offset + size_bytes;
    uint64_t inner_start = round_up(offset, BLOCK_BYTES);
    uint64_t inner_end = end == volume->device.size_bytes ? end : round_down(end, BLOCK_BYTES);
    if (inner_start >= inner_end)
        return 0;

    struct direct direct = {
        .kind = DIRECT_TRIM, .offset = inner_start, .size_bytes = inner_end - inner_start};
    int err = change_unless_held(volume, &direct);
    /* A trim is only advice, so one that would disturb a checkpoint is left undone. */
    return err == -EBUSY ? 0 : err;
}
