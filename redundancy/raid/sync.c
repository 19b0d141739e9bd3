#include "redundancy/raid/sync.h"

#include <errno.h>

#include "common/scratch.h"
#include "redundancy/raid/members.h"
#include "redundancy/raid/regions.h"

static size_t begin_flush(struct raid *raid, struct member_request *requests, uint64_t *tick)
{
    LOCK_SCOPE(&raid->mutex);
    size_t count = 0;

    *tick = raid->tick;
    MASK_EACH (index, members_in_use(raid)) {
        if (raid->members[index].unflushed)
            requests[count++] = (struct member_request){.member = index};
        raid->members[index].unflushed = false;
    }
    return count;
}

/* Members that must stay may have lost writes, so parity is in doubt wherever there were any. */
static void doubt_unflushed_writes(struct raid *raid, mask_t failed)
{
    bool degraded = members_short(raid);
    bool any = false;

    MASK_EACH (index, failed)
        raid->members[index].unflushed = true;
    /* The header that start-up relied on may have been only in their caches. */
    if (degraded && !raid->has_stored && !raid->absent_may_return)
        require_header_urgently(raid);
    for (uint32_t i = 0; i < layout_regions(&raid->layout); i++) {
        struct region *region = &raid->regions[i];
        if (!region->landing && region->written_tick <= raid->flushed_tick)
            continue;
        any = true;
        region_distrust(raid, i);
        region->intent = INTENT_UNLOGGED;
    }
    if (!any)
        return;

    raid->flush_losses++;
    require_header_urgently(raid);
    /* A resync would give up the absent blocks, whereas a restart redoes the logged writes. */
    if (degraded && !raid->halted) {
        raid->halted = true;
        log_event(LOG_LEVEL_ERROR, "raid-halted",
                  "the degraded RAID may have lost writes, and takes no more; bring its members "
                  "back, then restart the server");
    }
}

static int flush_in_turn(struct raid *raid)
{
    struct member_request requests[RAID_MAX_MEMBERS];
    uint64_t tick;
    size_t count = begin_flush(raid, requests, &tick);
    mask_t failed = members_run(raid, DEVICE_OP_FLUSH, requests, count);
    bool flushed = !failed || members_drop(raid, failed, "failed a flush");

    LOCK_SCOPE(&raid->mutex);
    if (!flushed) {
        doubt_unflushed_writes(raid, failed);
        return -EIO;
    }
    raid->flushed_tick = tick;
    return 0;
}

static enum seat_state seat_state_of(const struct member *member)
{
    if (member->health == RAID_MEMBER_ONLINE)
        return SEAT_ONLINE;
    return member->health == RAID_MEMBER_REBUILDING ? SEAT_REBUILDING : SEAT_OUT;
}

void sync_describe(const struct raid *raid, struct raid_header *header)
{
    *header = (struct raid_header){.uuid = raid->uuid,
                                   .layout = raid->layout,
                                   .generation = raid->generation + 1,
                                   .floor_generation = raid->floor_generation,
                                   .stamp = raid->stamp,
                                   .salt = raid->salt,
                                   .journal_epoch = raid->journal.epoch,
                                   .mark = raid->mark};

    for (uint32_t i = 0; i < raid->layout.members; i++) {
        const struct member *member = &raid->members[i];
        header->seats[i] =
            (struct seat){member->disk_id, seat_state_of(member), member->flushed_rebuilt_rows};
    }
    for (uint32_t i = 0; i < layout_regions(&raid->layout); i++) {
        header->intents[i] = (uint8_t)raid->regions[i].intent;
        header->damaged[i] = raid->regions[i].damaged;
    }
}

/* One writing of the headers. */
struct round {
    uint64_t number;
    struct raid_header header;
    struct member_request requests[RAID_MAX_MEMBERS];
    size_t count;
};

static int begin_round(struct raid *raid, struct round *round, uint8_t *blocks)
{
    LOCK_SCOPE(&raid->mutex);
    if (raid->halted)
        return -EIO;

    round->number = ++raid->headers_begun;
    round->count = 0;
    sync_describe(raid, &round->header);
    round->header.outbids = round->header.generation > raid->rival_generation;
    raid->rival_generation = max_u64(raid->rival_generation, round->header.generation);
    for (uint32_t i = 0; i < layout_regions(&raid->layout); i++) {
        struct region *region = &raid->regions[i];
        region->stored_intent = min_u32(region->stored_intent, region->intent);
    }
    MASK_EACH (index, members_in_use(raid)) {
        const struct member *member = &raid->members[index];
        uint8_t *block = blocks + index * BLOCK_BYTES;
        round->header.index = index;
        round->header.disk_id = member->disk_id;
        raid_header_encode(&round->header, block);
        round->requests[round->count++] = (struct member_request){
            index, block, BLOCK_BYTES, member->next_slot * HEADER_SLOT_SPACING_BYTES, 0};
    }
    return 0;
}

/* Returns false if the headers must be written once more. */
static bool end_round(struct raid *raid, const struct round *round)
{
    LOCK_SCOPE(&raid->mutex);

    raid->has_stored = true;
    raid->floor_generation = ++raid->generation;
    for (size_t i = 0; i < round->count; i++)
        raid->members[round->requests[i].member].next_slot ^= 1;

    /* A member that is absent now may hold the generation just written, from a round that failed
     * or that a crash cut short. Only a later one is sure to be higher. */
    if (!round->header.outbids || raid->header_for_flushes > round->number)
        return false;

    raid->header_stored = round->number;
    raid->absent_may_return = false;
    for (uint32_t i = 0; i < layout_regions(&raid->layout); i++)
        raid->regions[i].stored_intent = round->header.intents[i];
    return true;
}

/* Gives each member's generation in this slot plus one, or 0 if it has none there. Returns those
 * that could not be read. */
static mask_t read_slot(struct raid *raid, uint32_t slot, uint8_t *blocks, uint64_t *ranks)
{
    struct member_request requests[RAID_MAX_MEMBERS];
    struct raid_header header;

    for (uint32_t i = 0; i < raid->layout.members; i++)
        requests[i] = (struct member_request){i, blocks + i * BLOCK_BYTES, BLOCK_BYTES,
                                              slot * HEADER_SLOT_SPACING_BYTES, 0};
    mask_t failed = members_run(raid, DEVICE_OP_READ, requests, raid->layout.members);
    for (uint32_t i = 0; i < raid->layout.members; i++) {
        bool is_valid = !requests[i].result && !raid_header_decode(requests[i].buffer, &header);
        ranks[i] = is_valid ? header.generation + 1 : 0;
    }
    return failed;
}

/* The newest durable header must outlast a torn write. The one that start-up found may have been
 * only in the member's cache, where a failed flush can since have dropped it. */
static int secure_newest_slots(struct raid *raid, uint8_t *blocks)
{
    uint64_t ranks[HEADER_SLOTS][RAID_MAX_MEMBERS] = {0};
    int err = flush_in_turn(raid);
    if (err)
        return err;

    mask_t unread = 0;
    for (uint32_t slot = 0; slot < HEADER_SLOTS; slot++)
        unread |= read_slot(raid, slot, blocks, ranks[slot]);

    LOCK_SCOPE(&raid->mutex);
    MASK_EACH (i, members_in_use(raid) & ~unread) {
        uint32_t next = raid->members[i].next_slot;
        if (ranks[next][i] > ranks[next ^ 1][i])
            raid->members[i].next_slot ^= 1;
    }
    return 0;
}

static int store_in_turn(struct raid *raid)
{
    SCRATCH_SCOPE(blocks, raid->layout.members * BLOCK_BYTES);
    struct round round;
    if (!blocks.bytes)
        return -ENOMEM;

    int err = raid->has_stored ? 0 : secure_newest_slots(raid, blocks.bytes);
    if (err)
        return err;

    do {
        err = begin_round(raid, &round, blocks.bytes);
        if (err)
            return err;
        mask_t failed = members_run(raid, DEVICE_OP_WRITE, round.requests, round.count);
        if (failed && !members_drop(raid, failed, "failed a write"))
            return -EIO;
        err = flush_in_turn(raid);
        if (err)
            return err;
    } while (!end_round(raid, &round));
    return 0;
}

static bool is_stored(struct raid *raid, const uint64_t *number)
{
    LOCK_SCOPE(&raid->mutex);
    return raid->header_stored >= *number && !raid->halted;
}

static int store_up_to(struct raid *raid, const uint64_t *number)
{
    if (is_stored(raid, number))
        return 0;
    if (raid->device.read_only)
        return -EPERM;

    TURN_SCOPE(turn, &raid->sync);
    return is_stored(raid, number) ? 0 : store_in_turn(raid);
}

int sync_headers(struct raid *raid)
{
    pthread_mutex_lock(&raid->mutex);
    uint64_t number = raid->headers_begun + 1;
    pthread_mutex_unlock(&raid->mutex);
    return store_up_to(raid, &number);
}

int sync_before_writing(struct raid *raid)
{
    return store_up_to(raid, &raid->header_for_writes);
}

int sync_roster(struct raid *raid)
{
    return store_up_to(raid, &raid->header_for_flushes);
}

static int flush_members(struct raid *raid)
{
    TURN_SCOPE(turn, &raid->sync);
    return flush_in_turn(raid);
}

int raid_flush_members(struct raid *raid)
{
    if (raid->device.read_only)
        return 0;

    int err = members_catch_up(raid, 0, raid->layout.rows);
    if (!err)
        err = flush_members(raid);
    return err ? err : sync_roster(raid);
}
