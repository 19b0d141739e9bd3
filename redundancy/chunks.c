#include "redundancy/chunks.h"

#include <errno.h>
#include <stdlib.h>

#include "redundancy/array-internal.h"

enum {
    /* This many freed chunks stay untrimmed: they are overwritten whole in a moment. */
    UNTRIMMED_CHUNKS = 16,
    /* How much fuller than the mean a member may be, as a share of that mean. */
    OVERLOAD_DIVISOR = 32,
};

int chunk_pool_create(struct chunk_pool *pool, uint32_t chunks)
{
    *pool = (struct chunk_pool){
        .recent = calloc(chunks, sizeof(uint32_t)),
        .blank = calloc(chunks, sizeof(uint32_t)),
        .taken = calloc(chunks / 8 + 1, 1),
    };
    if (!pool->recent || !pool->blank || !pool->taken)
        return -ENOMEM;
    for (uint32_t chunk = 0; chunk < chunks; chunk++)
        pool->blank[pool->blank_count++] = chunk;
    return 0;
}

void chunk_pool_free(struct chunk_pool *pool)
{
    free(pool->recent);
    free(pool->blank);
    free(pool->taken);
    *pool = (struct chunk_pool){0};
}

static uint32_t total_chunks(const struct array *array, uint32_t member)
{
    return array->superblock.members[member].chunks;
}

static uint64_t used_chunks(const struct array *array, uint32_t member)
{
    const struct chunk_pool *pool = &array->members[member].pool;
    return total_chunks(array, member) - chunk_pool_count(pool) - pool->retiring;
}

bool chunks_claim(struct array *array, chunk_ref chunk)
{
    LOCK_SCOPE(&array->mutex);
    uint32_t member = chunk_member(chunk);
    uint32_t number = chunk % MAX_MEMBER_CHUNKS;

    if (member >= MAX_MEMBERS || array->superblock.members[member].state == MEMBER_UNUSED ||
        number >= total_chunks(array, member))
        return false;
    uint8_t *byte = &array->members[member].pool.taken[number / 8];
    uint8_t bit = (uint8_t)(1U << number % 8);
    bool was_free = !(*byte & bit);
    *byte |= bit;
    return was_free;
}

void chunks_finish_claims(struct array *array)
{
    LOCK_SCOPE(&array->mutex);
    array->claims_finished = true;
    for (uint32_t member = 0; member < MAX_MEMBERS; member++) {
        struct chunk_pool *pool = &array->members[member].pool;
        pool->blank_count = 0;
        for (uint32_t chunk = 0; pool->taken && chunk < total_chunks(array, member); chunk++) {
            if (!(pool->taken[chunk / 8] >> chunk % 8 & 1))
                pool->blank[pool->blank_count++] = chunk;
        }
    }
}

/* The members that are no fuller than the mean of the online SSDs allows. */
static member_set not_overloaded(const struct array *array, member_set members)
{
    uint64_t used = 0;
    uint64_t total = 0;
    member_set light = 0;

    EACH_MEMBER (member, array_members_in(array, MEMBER_ONLINE) & ~array->log) {
        used += used_chunks(array, member);
        total += total_chunks(array, member);
    }
    EACH_MEMBER (member, total ? members : 0) {
        uint64_t fair = used * total_chunks(array, member) / total;
        if (used_chunks(array, member) <= fair + fair / OVERLOAD_DIVISOR)
            light |= member_bit(member);
    }
    return light;
}

static chunk_ref pop(struct array *array, uint32_t member)
{
    struct chunk_pool *pool = &array->members[member].pool;

    if (pool->recent_count)
        return make_chunk(member, pool->recent[--pool->recent_count]);
    uint32_t chunk = pool->blank[pool->blank_first];
    pool->blank_first = (pool->blank_first + 1) % total_chunks(array, member);
    pool->blank_count--;
    return make_chunk(member, chunk);
}

chunk_ref chunks_take(struct array *array, uint64_t key, member_set members, uint32_t reserve)
{
    LOCK_SCOPE(&array->mutex);
    member_set roomy = 0;

    EACH_MEMBER (member, members & array_members_in(array, MEMBER_ONLINE)) {
        if (chunk_pool_count(&array->members[member].pool) > reserve)
            roomy |= member_bit(member);
    }
    if (!roomy)
        return NO_CHUNK;
    if (roomy & array->log)
        return pop(array, (uint32_t)__builtin_ctz(roomy & array->log));

    member_set light = not_overloaded(array, roomy);
    return pop(array, ring_pick(&array->ring, key, light ? light : roomy));
}

/* With the mutex held. The log's chunks are reused in turn, which keeps its writes sequential. */
static void push(struct array *array, chunk_ref chunk, bool blank)
{
    uint32_t member = chunk_member(chunk);
    struct chunk_pool *pool = &array->members[member].pool;

    if (blank || (array->log & member_bit(member)))
        pool->blank[(pool->blank_first + pool->blank_count++) % total_chunks(array, member)] =
            chunk % MAX_MEMBER_CHUNKS;
    else
        pool->recent[pool->recent_count++] = chunk % MAX_MEMBER_CHUNKS;
}

void chunks_retire(struct array *array, chunk_ref chunk)
{
    LOCK_SCOPE(&array->mutex);
    array->members[chunk_member(chunk)].pool.retiring++;
}

static void finish_retiring(struct array *array, chunk_ref chunk, bool blank)
{
    LOCK_SCOPE(&array->mutex);
    array->members[chunk_member(chunk)].pool.retiring--;
    push(array, chunk, blank);
}

void chunks_free_retired(struct array *array, chunk_ref chunk)
{
    finish_retiring(array, chunk, false);
}

void chunks_give_back(struct array *array, chunk_ref chunk)
{
    LOCK_SCOPE(&array->mutex);
    push(array, chunk, false);
}

member_set chunks_short(struct array *array, member_set members, uint32_t least)
{
    LOCK_SCOPE(&array->mutex);
    member_set found = 0;
    EACH_MEMBER (member, members) {
        if (total_chunks(array, member) - used_chunks(array, member) < least)
            found |= member_bit(member);
    }
    return found;
}

bool chunks_exhausted(struct array *array, member_set members, uint32_t reserve)
{
    LOCK_SCOPE(&array->mutex);
    EACH_MEMBER (member, members) {
        if (chunk_pool_count(&array->members[member].pool) <= reserve)
            return true;
    }
    return false;
}

uint64_t chunks_free(struct array *array, member_set members)
{
    LOCK_SCOPE(&array->mutex);
    uint64_t count = 0;
    EACH_MEMBER (member, members)
        count += chunk_pool_count(&array->members[member].pool);
    return count;
}

uint64_t chunks_spare(struct array *array, member_set members, uint32_t least)
{
    LOCK_SCOPE(&array->mutex);
    uint64_t spare = 0;
    EACH_MEMBER (member, members)
        spare += minus_u64(total_chunks(array, member) - used_chunks(array, member), least);
    return spare;
}

bool chunks_should_move(struct array *array, uint64_t key, uint32_t from, uint32_t to, bool by_ring)
{
    LOCK_SCOPE(&array->mutex);
    member_set ssds = array_members_in(array, MEMBER_ONLINE) & ~array->log;

    if (!(ssds & member_bit(from)) || !(ssds & member_bit(to)))
        return false;
    if (by_ring && ring_pick(&array->ring, key, ssds) != to)
        return false;
    return (used_chunks(array, to) + 1) * total_chunks(array, from) <=
           minus_u64(used_chunks(array, from), 1) * total_chunks(array, to);
}

static chunk_ref take_untrimmed(struct array *array)
{
    LOCK_SCOPE(&array->mutex);
    EACH_MEMBER (member, array_members_in(array, MEMBER_ONLINE)) {
        struct chunk_pool *pool = &array->members[member].pool;
        if (pool->recent_count > UNTRIMMED_CHUNKS) {
            pool->retiring++;
            return pop(array, member);
        }
    }
    return NO_CHUNK;
}

bool chunks_trim(struct array *array)
{
    chunk_ref chunk = take_untrimmed(array);
    if (chunk == NO_CHUNK)
        return false;

    struct array_io place = array_chunk_io(array, DEVICE_OP_WRITE, chunk, 0, 0, NULL);
    struct device *device = array_hold(array, place.member, DEVICE_OP_WRITE);
    if (device) {
        /* A trim is advice, but one that timed out might still land on the chunk's next data. */
        if (device_trim(device, array->shape.chunk_bytes, place.offset) == -ETIMEDOUT)
            array_take_out(array, place.member, "a request timed out");
        array_let_go(array, place.member);
    }
    finish_retiring(array, chunk, true);
    return true;
}
