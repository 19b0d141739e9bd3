#include "cache-core/policy/kinds.h"

#include "common/units.h"

#define LARGE_REQUEST_BYTES (48 * KIB)
#define LONG_RUN_BYTES (256 * KIB)

enum shape {
    SHAPE_SMALL,
    SHAPE_LARGE,
    SHAPE_LONG_RUN,
    /* Unaligned requests that follow each other share a block, which is read again at once. */
    SHAPE_END_OF_RUN,
    SHAPE_END_OF_REQUEST,
    SHAPE_COUNT,
};

enum {
    SHAPED_READS = 4, /* beyond these, the count says more than the request does */
    MAX_READS = 8,
    OFTEN_READS = 3,
};

enum kind {
    KIND_READ = 1,
    KIND_MUCH_READ = KIND_READ + SHAPE_COUNT * SHAPED_READS,
    KIND_WRITTEN = KIND_MUCH_READ + MAX_READS - SHAPED_READS, /* and one each for the next shapes */
    KIND_OVERWRITTEN = KIND_WRITTEN + SHAPE_LONG_RUN + 1,
    KIND_WRITTEN_AFTER_READ,
    KIND_WRITTEN_AFTER_READS,
};

_Static_assert((int)KIND_WRITTEN_AFTER_READS < (int)KIND_COUNT, "a mark holds every kind");

/* clang-format off */
const uint8_t kind_reads[KIND_COUNT] = {
    [KIND_READ] = 1, 2, 3, 4,  1, 2, 3, 4,  1, 2, 3, 4,  1, 2, 3, 4,  1, 2, 3, 4,
    [KIND_MUCH_READ] = 5, 6, 7, 8,
    [KIND_WRITTEN_AFTER_READ] = 1,
    [KIND_WRITTEN_AFTER_READS] = OFTEN_READS,
};
/* clang-format on */

static enum shape shape_of_request(const struct policy_hint *hint)
{
    if (hint && hint->run_bytes + hint->size_bytes >= LONG_RUN_BYTES)
        return SHAPE_LONG_RUN;
    return hint && hint->size_bytes >= LARGE_REQUEST_BYTES ? SHAPE_LARGE : SHAPE_SMALL;
}

static enum shape shape_of_block(block_key_t key, const struct policy_hint *hint)
{
    if (hint && key_block(key) == hint->last_block) {
        if (hint->run_bytes > 0)
            return SHAPE_END_OF_RUN;
        if (hint->size_bytes > BLOCK_BYTES)
            return SHAPE_END_OF_REQUEST;
    }
    return shape_of_request(hint);
}

uint32_t kind_after_read(uint32_t reads, block_key_t key, const struct policy_hint *hint)
{
    if (reads > SHAPED_READS)
        return KIND_MUCH_READ + min_u32(reads, MAX_READS) - SHAPED_READS - 1;
    return KIND_READ + shape_of_block(key, hint) * SHAPED_READS + max_u32(reads, 1) - 1;
}

uint32_t kind_after_write(uint32_t reads, bool overwrite, const struct policy_hint *hint)
{
    if (reads > 0)
        return reads >= OFTEN_READS ? KIND_WRITTEN_AFTER_READS : KIND_WRITTEN_AFTER_READ;
    enum shape shape = shape_of_request(hint);
    return overwrite && shape == SHAPE_SMALL ? KIND_OVERWRITTEN : KIND_WRITTEN + shape;
}

uint32_t kind_count_read(uint32_t reads, uint64_t random)
{
    if (reads < SHAPED_READS)
        return reads + 1;
    return reads + (random % (2U << (reads - SHAPED_READS)) == 0);
}
