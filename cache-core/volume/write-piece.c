#include "cache-core/volume/write-piece.h"

#include <assert.h>
#include <errno.h>
#include <string.h>

#include "cache-core/delta/delta.h"
#include "cache-core/flash/appender.h"
#include "cache-core/flash/block.h"
#include "cache-core/volume/deferral.h"
#include "cache-core/volume/direct.h"
#include "cache-core/volume/route.h"
#include "common/scratch.h"

struct block_plan {
    const uint8_t *data; /* the whole block */
    slot_t old;
    uint8_t old_flags;
    uint8_t mask;
    uint8_t flags;
    uint8_t placement; /* enum placement */
};

struct plan {
    const struct write_piece *piece;
    uint64_t first;
    uint32_t count;
    uint32_t placed;
    uint32_t cached_whole; /* clean blocks that could serve as bases */
    bool any_dirty;
    struct block_plan blocks[PIECE_BLOCKS];
};

static void look_up(struct plan *plan)
{
    const struct write_piece *piece = plan->piece;

    plan->cached_whole = 0;
    plan->any_dirty = false;
    for (uint32_t i = 0; i < plan->count; i++) {
        struct entry old;
        uint64_t block = plan->first + i;

        index_find(piece->volume->cache->index, volume_key(piece->volume, block), &old);
        plan->blocks[i] = (struct block_plan){
            .data = block * BLOCK_BYTES < piece->offset
                        ? NULL
                        : piece->data + (block * BLOCK_BYTES - piece->offset),
            .old = old.slot,
            .old_flags = old.flags,
            .mask = sectors_touched(block, piece->size_bytes, piece->offset),
        };
        plan->any_dirty |= (old.flags & ENTRY_DIRTY) != 0;
        plan->cached_whole += entry_is_clean(&old) && old.mask == FULL_MASK;
    }
}

static enum placement admit(const struct plan *plan, uint32_t i)
{
    const struct write_piece *piece = plan->piece;
    const struct route *route = &piece->route;
    struct policy *policy = piece->volume->cache->policy;
    const struct block_plan *block = &plan->blocks[i];

    if (route->held)
        return PLACE_COLD;
    if (route->mode == MODE_PASSTHROUGH || (!route->write_allocate && !block->old_flags))
        return PLACE_NOWHERE;
    if (route->wanted && policy_may_wear(policy))
        return PLACE_HOT;
    /* Going round dirty blocks, or round an order, costs a flush of the backend. */
    if (piece->hint && piece->hint->bypass && route->mode != MODE_ORDERED && !plan->any_dirty)
        return PLACE_NOWHERE;
    return policy_admit(policy, volume_key(piece->volume, plan->first + i),
                        block->old_flags ? ARRIVAL_WRITE_HIT : ARRIVAL_WRITE_MISS, block->old,
                        piece->hint);
}

/* Makes a whole block from a part of one and what the cache has of the rest. */
static void merge(struct plan *plan, uint32_t i, uint8_t *whole)
{
    const struct write_piece *piece = plan->piece;
    struct block_plan *block = &plan->blocks[i];
    uint64_t start = max_u64((plan->first + i) * BLOCK_BYTES, piece->offset);
    uint64_t end = min_u64((plan->first + i + 1) * BLOCK_BYTES, piece->offset + piece->size_bytes);
    struct entry old = {0};

    if (end - start == BLOCK_BYTES || block->placement == PLACE_NOWHERE)
        return;
    if (block->old_flags && read_cached_block(piece->volume, plan->first + i, &old, whole, NULL)) {
        block->mask |= old.mask;
    } else if ((old.flags & ENTRY_DIRTY) && (old.mask & ~block->mask)) {
        /* A new entry would make its other sectors look as if they had never been written. */
        block->placement = PLACE_NOWHERE;
        plan->placed--;
    } else {
        memset(whole, 0, BLOCK_BYTES);
    }
    memcpy(whole + start % BLOCK_BYTES, piece->data + (start - piece->offset), end - start);
    block->data = whole;
}

static int append_placed(const struct plan *plan, enum append_rule rule)
{
    const struct write_piece *piece = plan->piece;
    struct append append = {
        .rule = rule, .backend_failures = piece->route.backend_failures, .hint = piece->hint};
    uint8_t flags = piece->route.entry_flags | (rule == APPEND_WRITE ? ENTRY_DIRTY : 0);
    struct appender appender;

    appender_begin(&appender, piece->volume->cache, &append);
    for (uint32_t i = 0; i < plan->count; i++) {
        const struct block_plan *block = &plan->blocks[i];
        if (block->placement != PLACE_NOWHERE)
            appender_add(&appender, block->data,
                         (struct new_block){
                             .key = volume_key(piece->volume, plan->first + i),
                             .mask = block->mask,
                             .flags = flags | block->flags,
                             .tagged_class = piece->route.tagged_class,
                             .placement = block->placement,
                             .arrival = block->old_flags ? ARRIVAL_WRITE_HIT : ARRIVAL_WRITE_MISS,
                             .seen = block->old,
                         });
    }
    return appender_end(&appender);
}

static int write_through(struct plan *plan, bool keep_copy)
{
    const struct write_piece *piece = plan->piece;
    struct direct direct = {.kind = DIRECT_WRITE,
                            .offset = piece->offset,
                            .size_bytes = piece->size_bytes,
                            .data = piece->data};

    int err = direct_change(piece->volume, &direct);
    if (err)
        return err;
    piece->volume->bypassed_blocks += keep_copy ? plan->count - plan->placed : plan->count;

    /* A block merged with dirty sectors is not what the backend holds. */
    for (uint32_t i = 0; i < plan->count; i += max_u32(plan->count - 1, 1)) {
        struct block_plan *block = &plan->blocks[i];
        if ((block->old_flags & ENTRY_DIRTY) &&
            block->mask != sectors_touched(plan->first + i, piece->size_bytes, piece->offset))
            block->placement = PLACE_NOWHERE;
    }
    if (keep_copy && plan->placed)
        (void)append_placed(plan, APPEND_FILL);
    return 0;
}

/* Flash keeps the version that the block's delta applies to, so a write costs it only the delta. */
static void choose_version(struct plan *plan, uint32_t i, const uint8_t *base,
                           const uint8_t *current)
{
    struct delta *delta = plan->piece->volume->delta;
    struct block_plan *block = &plan->blocks[i];

    if (delta_applies(delta, plan->first + i, base)) {
        block->placement = PLACE_NOWHERE;
    } else if (delta_applies(delta, plan->first + i, current)) {
        block->data = current;
        block->flags = ENTRY_PATCHED;
    }
}

/* Returns -ENOENT, having done nothing, unless the cache can give all the old blocks. */
static int write_deltas(struct plan *plan)
{
    struct volume *volume = plan->piece->volume;
    uint64_t size_bytes = plan->count * BLOCK_BYTES;
    SCRATCH_SCOPE(memory, 3 * size_bytes);
    if (!memory.bytes)
        return -ENOENT;
    uint8_t *bases = memory.bytes;
    uint8_t *current = bases + size_bytes;
    uint8_t *data = current + size_bytes;

    for (uint32_t i = 0; i < plan->count; i++) {
        struct entry old;
        size_t at = i * BLOCK_BYTES;
        if (!read_cached_block(volume, plan->first + i, &old, current + at, bases + at) ||
            !entry_is_clean(&old) || old.mask != FULL_MASK || plan->blocks[i].mask != FULL_MASK)
            return -ENOENT;
        plan->blocks[i].old = old.slot;
        memcpy(data + at, plan->blocks[i].data, BLOCK_BYTES);
    }

    struct direct direct = {DIRECT_DELTA, plan->first * BLOCK_BYTES, size_bytes, data, current, 0};
    int err = direct_change(volume, &direct);
    if (err) {
        direct_forget(volume, &direct);
        return err == -ENOENT ? -EIO : err;
    }
    for (uint32_t i = 0; i < plan->count; i++)
        choose_version(plan, i, bases + i * BLOCK_BYTES, current + i * BLOCK_BYTES);
    (void)append_placed(plan, APPEND_FILL);
    return 0;
}

static bool suits_deltas(const struct plan *plan)
{
    const struct volume *volume = plan->piece->volume;
    return volume->delta && plan->count <= MAX_DEFERRED_BLOCKS && plan->placed == plan->count &&
           plan->cached_whole == plan->count &&
           (plan->first + plan->count) * BLOCK_BYTES <= volume->device.size_bytes;
}

int write_piece(const struct write_piece *piece)
{
    const struct route *route = &piece->route;
    struct span span = span_of(piece->size_bytes, piece->offset);
    struct plan plan;
    SCRATCH_SCOPE(edges, 2 * BLOCK_BYTES);
    if (!edges.bytes)
        return -ENOMEM;

    plan.piece = piece;
    plan.first = span.first;
    plan.count = (uint32_t)(span.end - span.first);
    plan.placed = 0;
    assert(plan.count > 0);
    look_up(&plan);
    for (uint32_t i = 0; i < plan.count; i++) {
        plan.blocks[i].placement = (uint8_t)admit(&plan, i);
        plan.placed += plan.blocks[i].placement != PLACE_NOWHERE;
    }
    merge(&plan, 0, edges.bytes);
    if (plan.count > 1)
        merge(&plan, plan.count - 1, edges.bytes + BLOCK_BYTES);

    if (plan.placed == plan.count && (route_writes_back(route) || route->held)) {
        int err = piece->throttled_out ? -ENOSPC : append_placed(&plan, APPEND_WRITE);
        if (err && route->held)
            return err == -ENOSPC ? -EAGAIN : -EIO;
        return err ? write_through(&plan, false) : 0;
    }
    if (route->held)
        return -EIO;
    int err = suits_deltas(&plan) ? write_deltas(&plan) : -ENOENT;
    return err == -ENOENT ? write_through(&plan, true) : err;
}
