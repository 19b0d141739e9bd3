/* Which member to read from, and when one that still answers has been wrong too often.
 *
 * Old damage that a repair mends says little about a device. Failing to return its own superblock,
 * or what was just written to it, says a lot.
 */
#include "common/checksum.h"
#include "redundancy/array-internal.h"

#include <stdatomic.h>
#include <stdio.h>
#include <string.h>

#define STRIKE_HALF_LIFE_NS (60 * NS_PER_S)
/* Differences below this are scheduling noise. */
#define LATENCY_SLACK_NS (50 * NS_PER_US)

enum {
    STRIKES_LIGHT = 1,
    STRIKES_HEAVY = 256,
    STRIKES_OUT = 2048,
    READS_PER_RETRIAL = 512, /* how often a slow member gets a chance to show that it recovered */
};

static uint64_t latency_ns(const struct array *array, uint32_t member)
{
    return atomic_load_explicit(&array->members[member].read_latency_ns, memory_order_relaxed);
}

uint32_t array_pick_reader(struct array *array, member_set members)
{
    if (members & ~array->log)
        members &= ~array->log;
    if (!(members & (members - 1)))
        return (uint32_t)__builtin_ctz(members);

    uint64_t best_ns = UINT64_MAX;
    uint64_t turn = 0;
    EACH_MEMBER (member, members) {
        best_ns = min_u64(best_ns, latency_ns(array, member));
        turn += atomic_load_explicit(&array->members[member].reads, memory_order_relaxed);
        /* Without this, readers that come together would all make the same choice. */
        turn += atomic_load_explicit(&array->members[member].in_flight, memory_order_relaxed);
    }
    turn = hash_u64(turn);

    uint32_t choices[MAX_MEMBERS] = {(uint32_t)__builtin_ctz(members)};
    uint32_t count = 0;
    EACH_MEMBER (member, members) {
        if (latency_ns(array, member) <= 2 * best_ns + LATENCY_SLACK_NS ||
            turn % READS_PER_RETRIAL == 0)
            choices[count++] = member;
    }
    return choices[(uint32_t)(turn >> 32) % max_u32(count, 1)];
}

void array_allow_expulsion(struct array *array, bool allowed)
{
    array->may_expel = allowed;
}

static bool add_strikes(struct array *array, uint32_t index, uint32_t strikes)
{
    LOCK_SCOPE(&array->mutex);
    struct member *member = &array->members[index];
    uint64_t now_ns = runtime_now_ns(array->runtime);
    uint64_t half_lives = (now_ns - member->struck_ns) / STRIKE_HALF_LIFE_NS;

    if (half_lives) {
        member->strikes >>= min_u64(half_lives, 31);
        member->struck_ns = now_ns;
    }
    member->strikes = min_u32(member->strikes + strikes, STRIKES_OUT);
    return member->strikes >= STRIKES_OUT;
}

static void strike(struct array *array, uint32_t member, uint32_t strikes)
{
    if (add_strikes(array, member, strikes) && atomic_exchange(&array->may_expel, false))
        array_take_out(array, member, "it keeps failing reads or checksums");
}

enum probe {
    PROBE_GOOD,
    PROBE_WRONG,
    PROBE_SILENT,
};

static enum probe probe_superblocks(struct array *array, uint32_t member)
{
    /* On the stack, so that a shortage of memory cannot pass for an answer or for silence. */
    _Alignas(BLOCK_BYTES) uint8_t block[BLOCK_BYTES];
    enum probe result = PROBE_SILENT;

    for (uint32_t copy = 0; copy < SUPERBLOCK_COPIES && result != PROBE_GOOD; copy++) {
        struct superblock superblock;
        struct array_io io = {
            member, DEVICE_OP_READ, block, BLOCK_BYTES, copy * SUPERBLOCK_SPACING_BYTES, 0};
        array_run(array, &io, 1);
        if (!io.result)
            result = superblock_decode(block, NULL, &superblock) ? PROBE_WRONG : PROBE_GOOD;
    }
    return result;
}

bool array_answers(struct array *array, uint32_t member)
{
    return probe_superblocks(array, member) != PROBE_SILENT;
}

void array_take_out_unwritable(struct array *array, uint32_t member, int err)
{
    char reason[128];

    if (!(array->readable & member_bit(member)))
        return;
    /* A worn-out SSD turns read-only, and so does a file on a full file system. */
    bool answers = probe_superblocks(array, member) == PROBE_GOOD;
    (void)snprintf(reason, sizeof(reason), "it could not store a write (%s)", strerror(-err));

    LOCK_SCOPE(&array->mutex);
    if (answers && (array->readable & member_bit(member)))
        array->read_only |= member_bit(member);
    array_set_out(array, member, reason);
}

void array_blame(struct array *array, uint32_t member, bool wrong_data)
{
    if (!(array_sources(array) & member_bit(member)))
        return;
    if (wrong_data)
        array->members[member].checksum_errors++;

    enum probe probe = probe_superblocks(array, member);
    /* The last member stays until a write fails too: if it recovers, nothing was lost. */
    if (probe == PROBE_SILENT && array->readable != member_bit(member))
        array_take_out(array, member, "it fails every read");
    else if (array->readable)
        strike(array, member, probe == PROBE_GOOD ? STRIKES_LIGHT : STRIKES_HEAVY);
}

void array_blame_repair(struct array *array, uint32_t member)
{
    strike(array, member, STRIKES_HEAVY);
}

static void take_out_rolled_back(struct array *array, const struct superblock *found)
{
    LOCK_SCOPE(&array->mutex);
    member_set complete = array_complete_members(array);

    /* The last one stays, as all that it has kept would go with it. */
    if (!(complete & member_bit(found->self)) || complete == member_bit(found->self))
        return;
    array_set_out(array, found->self, "it has gone back to an earlier state");
    array_doubt_since(array, found);
}

void array_find_rollbacks(struct array *array, uint8_t *blocks)
{
    struct array_io ios[MAX_MEMBERS];
    size_t count = 0;

    pthread_mutex_lock(&array->mutex);
    EACH_MEMBER (member, array_complete_members(array)) {
        if (array->members[member].remote && array->members[member].own_generation)
            ios[count++] = (struct array_io){
                member, DEVICE_OP_READ, blocks + member * BLOCK_BYTES, BLOCK_BYTES, 0, 0};
    }
    pthread_mutex_unlock(&array->mutex);

    array_run(array, ios, count);
    for (const struct array_io *io = ios; io < ios + count; io++) {
        struct superblock found;
        if (!io->result && !superblock_decode(io->buffer, array->shape.cipher, &found) &&
            found.self == io->member &&
            found.generation < array->members[io->member].own_generation)
            take_out_rolled_back(array, &found);
    }
}
