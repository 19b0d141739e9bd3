#include "redundancy/ring.h"

#include <errno.h>
#include <stdlib.h>

#include "common/checksum.h"
#include "common/sort.h"

#define MEMBER_MASK UINT64_C(31)
#define MAX_POINTS_PER_MEMBER 16384U

static size_t point_count(const struct superblock *superblock, const struct member_record *member)
{
    if (member->state == MEMBER_UNUSED || member->is_log)
        return 0;
    uint64_t count = (uint64_t)member->chunks * superblock->ring_points / superblock->ring_chunks;
    return min_u64(count + 1, MAX_POINTS_PER_MEMBER);
}

int ring_build(struct ring *ring, const struct superblock *superblock)
{
    size_t count = 0;
    for (size_t i = 0; i < MAX_MEMBERS; i++)
        count += point_count(superblock, &superblock->members[i]);
    uint64_t *points = calloc(count + 1, sizeof(*points));
    if (!points)
        return -ENOMEM;

    size_t used = 0;
    for (size_t i = 0; i < MAX_MEMBERS; i++) {
        const struct member_record *member = &superblock->members[i];
        for (size_t point = point_count(superblock, member); point > 0; point--)
            points[used++] = (hash_u64(member->token + point) & ~MEMBER_MASK) | i;
    }
    qsort(points, count, sizeof(*points), compare_leading_u64);

    free(ring->points);
    *ring = (struct ring){points, count};
    return 0;
}

void ring_free(struct ring *ring)
{
    free(ring->points);
}

uint32_t ring_pick(const struct ring *ring, uint64_t key, uint32_t members)
{
    uint64_t position = hash_u64(key);
    size_t low = 0;
    size_t high = ring->count;

    while (low < high) {
        size_t middle = low + (high - low) / 2;
        if (ring->points[middle] < position)
            low = middle + 1;
        else
            high = middle;
    }
    for (size_t step = 0; step < ring->count && (members & (members - 1)); step++) {
        uint32_t member = (uint32_t)(ring->points[(low + step) % ring->count] & MEMBER_MASK);
        if (members >> member & 1)
            return member;
    }
    return (uint32_t)__builtin_ctz(members);
}
