#include "redundancy/raid/members.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "redundancy/raid/regions.h"
#include "redundancy/raid/sync.h"

enum {
    RUN_MAX_REQUESTS = 48,
    DEFAULT_TIMEOUT_MS = 30000,
};

struct backlog_write {
    struct backlog_write *next;
    struct member_request request;
    uint8_t bytes[];
};

void members_set_timeout(struct device *device)
{
    if (!device->timeout_ms)
        device->timeout_ms = DEFAULT_TIMEOUT_MS;
}

static bool backlog_overlaps(const struct raid *raid, uint64_t offset, uint64_t end)
{
    for (const struct backlog_write *write = raid->backlog; write; write = write->next) {
        if (write->request.offset < end &&
            offset < write->request.offset + write->request.size_bytes)
            return true;
    }
    return false;
}

static bool can_serve(const struct raid *raid, enum device_op op,
                      const struct member_request *request)
{
    const struct member *member = &raid->members[request->member];
    uint64_t end = request->offset + request->size_bytes;

    if (op != DEVICE_OP_READ || end <= raid->layout.data_offset)
        return members_in_use(raid) & mask_of(request->member);
    return member_holds_row(member, (end - 1 - raid->layout.data_offset) / BLOCK_BYTES) &&
           !backlog_overlaps(raid, request->offset, end);
}

void members_note_speed(struct raid *raid)
{
    bool immediate = true;

    MASK_EACH (index, members_in_use(raid))
        immediate &= raid->members[index].device->immediate;
    if (raid->device.immediate != immediate)
        raid->device.immediate = immediate;
}

static size_t issue(struct raid *raid, enum device_op op, struct member_request *requests,
                    size_t count, struct device_request *issued)
{
    LOCK_SCOPE(&raid->mutex);
    size_t issued_count = 0;

    members_note_speed(raid);
    for (struct member_request *request = requests; request < requests + count; request++) {
        struct member *member = &raid->members[request->member];
        request->result = can_serve(raid, op, request) ? 0 : -ENODEV;
        if (request->result)
            continue;
        member->requests++;
        issued[issued_count++] = (struct device_request){.device = member->device,
                                                         .op = op,
                                                         .buffer = request->buffer,
                                                         .size_bytes = request->size_bytes,
                                                         .offset = request->offset};
    }
    return issued_count;
}

static void account(struct member *member, const struct device_request *done)
{
    member->requests--;
    member->unflushed |= done->op == DEVICE_OP_WRITE;
    if (done->result) {
        member->io_errors++;
    } else if (done->op == DEVICE_OP_READ) {
        member->reads++;
        member->read_bytes += done->size_bytes;
    } else if (done->op == DEVICE_OP_WRITE) {
        member->writes++;
        member->written_bytes += done->size_bytes;
    }
    member->failing &= done->result != 0;
}

static mask_t collect(struct raid *raid, struct member_request *requests, size_t count,
                      const struct device_request *done)
{
    LOCK_SCOPE(&raid->mutex);
    mask_t failed = 0;

    for (struct member_request *request = requests; request < requests + count; request++) {
        struct member *member = &raid->members[request->member];
        if (request->result)
            continue;
        account(member, done);
        request->result = done->result == -ENODEV ? -EIO : done->result;
        /* It may have gone out for losing writes, which this read would then lack. */
        if (done->op == DEVICE_OP_READ && member->health == RAID_MEMBER_FAILED)
            request->result = -ENODEV;
        failed |= done->result ? mask_of(request->member) : 0;
        if (member->health == RAID_MEMBER_FAILED)
            runtime_wake(raid->runtime, &raid->changed);
        done++;
    }
    return failed;
}

mask_t members_run(struct raid *raid, enum device_op op, struct member_request *requests,
                   size_t count)
{
    struct device_request issued[RUN_MAX_REQUESTS];
    mask_t failed = 0;

    for (size_t first = 0; first < count; first += RUN_MAX_REQUESTS) {
        size_t group = min_u64(count - first, RUN_MAX_REQUESTS);
        size_t issued_count = issue(raid, op, requests + first, group, issued);
        if (!issued_count)
            continue;
        device_run(issued, issued_count);
        failed |= collect(raid, requests + first, group, issued);
    }
    return failed;
}

static void take_out(struct raid *raid, uint32_t index, const char *reason)
{
    struct member *member = &raid->members[index];

    member->health = RAID_MEMBER_FAILED;
    member->failing = false;
    raid->exposed = true;
    require_header_urgently(raid);
    if (reason)
        log_event(LOG_LEVEL_ERROR, "member-failed",
                  "member%u (%s) %s, and is out of the RAID; run larder replace member%u DEVICE",
                  index, member->device->path, reason, index);
}

static void keep_failing(struct raid *raid, mask_t members, const char *reason)
{
    MASK_EACH (index, members) {
        raid->members[index].failing = true;
        if (log_limit_allows(&raid->error_limit, runtime_now_ns(raid->runtime)))
            log_event(LOG_LEVEL_ERROR, "raid-failing",
                      "member%u (%s) %s, and the RAID cannot do without it; bring it back", index,
                      raid->members[index].device->path, reason);
    }
}

bool members_drop(struct raid *raid, mask_t members, const char *reason)
{
    LOCK_SCOPE(&raid->mutex);
    mask_t online = members & members_with(raid, RAID_MEMBER_ONLINE);

    MASK_EACH (index, members & members_with(raid, RAID_MEMBER_REBUILDING))
        take_out(raid, index, reason);

    if (members_short(raid) + mask_count(online) <= raid->layout.parities) {
        MASK_EACH (index, online)
            take_out(raid, index, reason);
        return true;
    }
    if (reason)
        keep_failing(raid, online, reason);
    return false;
}

/* Where parity is not trusted a member has the only copy, and it may yet come back. */
static bool keep_for_resync(struct raid *raid, mask_t dead)
{
    LOCK_SCOPE(&raid->mutex);
    if (raid->unsynced_regions)
        keep_failing(raid, dead & members_in_use(raid), "cannot be read");
    return raid->unsynced_regions;
}

/* Returns those that had to stay. */
static mask_t drop_unreadable(struct raid *raid, mask_t dead, const char *reason)
{
    if (!dead || keep_for_resync(raid, dead))
        return dead;
    return members_drop(raid, dead, reason) ? 0 : dead;
}

mask_t members_drop_hung(struct raid *raid, const struct member_request *requests, size_t count)
{
    mask_t hung = 0;

    for (size_t i = 0; i < count; i++)
        hung |= requests[i].result == -ETIMEDOUT ? mask_of(requests[i].member) : 0;
    return drop_unreadable(raid, hung, "has timed out");
}

mask_t members_probe(struct raid *raid, mask_t members)
{
    uint8_t sectors[RAID_MAX_MEMBERS][SECTOR_BYTES];
    struct member_request requests[RAID_MAX_MEMBERS];
    size_t count = 0;

    MASK_EACH (index, members)
        requests[count++] = (struct member_request){index, sectors[index], SECTOR_BYTES, 0, 0};
    return drop_unreadable(raid, members_run(raid, DEVICE_OP_READ, requests, count),
                           "cannot be read");
}

static bool has_failed(const struct member_request *request)
{
    return request->result && request->result != -ENODEV;
}

/* Returns the error of a write that a member in use still needs. */
static int try_writes(struct raid *raid, struct member_request *requests, size_t count)
{
    mask_t failed = members_run(raid, DEVICE_OP_WRITE, requests, count);
    if (!failed || members_drop(raid, failed, "failed a write"))
        return 0;

    for (size_t i = 0; i < count; i++) {
        if (requests[i].result == -ENOSPC)
            return -ENOSPC;
    }
    return -EIO;
}

/* Nothing may be worked out from rows that lack a write, until a restart has redone it. */
static void halt_without(struct raid *raid, const struct member_request *write)
{
    uint64_t row = (write->offset - raid->layout.data_offset) / BLOCK_BYTES;

    region_distrust(raid, layout_region(&raid->layout, row));
    if (!raid->halted)
        log_event(LOG_LEVEL_ERROR, "raid-halted",
                  "the RAID has no memory to keep a failed write, and takes no more; bring its "
                  "members back, then restart the server");
    raid->halted = true;
}

static void add_to_backlog(struct raid *raid, const struct member_request *request)
{
    struct backlog_write *write = malloc(sizeof(*write) + request->size_bytes);
    LOCK_SCOPE(&raid->mutex);

    if (!write) {
        halt_without(raid, request);
        return;
    }
    write->next = raid->backlog;
    write->request = *request;
    write->request.buffer = memcpy(write->bytes, request->buffer, request->size_bytes);
    raid->backlog = write;
}

int members_write(struct raid *raid, struct member_request *requests, size_t count)
{
    int err = try_writes(raid, requests, count);
    if (!err)
        return sync_roster(raid);

    for (size_t i = 0; i < count; i++) {
        if (has_failed(&requests[i]))
            add_to_backlog(raid, &requests[i]);
    }
    return err;
}

static bool backlog_touches(struct raid *raid, uint64_t first_row, uint64_t end_row)
{
    LOCK_SCOPE(&raid->mutex);
    return backlog_overlaps(raid, layout_member_offset(&raid->layout, first_row),
                            layout_member_offset(&raid->layout, end_row));
}

/* One write for each member, so that they are judged together. */
static size_t pick_from_backlog(struct raid *raid, struct member_request *requests)
{
    LOCK_SCOPE(&raid->mutex);
    mask_t picked = 0;
    size_t count = 0;

    for (const struct backlog_write *write = raid->backlog; write; write = write->next) {
        if (!(picked & mask_of(write->request.member)))
            requests[count++] = write->request;
        picked |= mask_of(write->request.member);
    }
    return count;
}

static void remove_from_backlog(struct raid *raid, const struct member_request *request)
{
    LOCK_SCOPE(&raid->mutex);
    struct backlog_write **link = &raid->backlog;
    while ((*link)->bytes != request->buffer)
        link = &(*link)->next;

    struct backlog_write *write = *link;
    *link = write->next;
    free(write);
}

int members_catch_up(struct raid *raid, uint64_t first_row, uint64_t end_row)
{
    if (!backlog_touches(raid, first_row, end_row))
        return 0;

    TURN_SCOPE(turn, &raid->backlog_turn);
    struct member_request requests[RAID_MAX_MEMBERS];
    size_t count;

    while ((count = pick_from_backlog(raid, requests))) {
        int err = try_writes(raid, requests, count);
        if (err)
            return err;
        for (size_t i = 0; i < count; i++)
            remove_from_backlog(raid, &requests[i]);
    }
    return 0;
}

void members_free_backlog(struct raid *raid)
{
    while (raid->backlog) {
        struct backlog_write *write = raid->backlog;
        raid->backlog = write->next;
        free(write);
    }
}
