#include "redundancy/raid/journal.h"

#include <errno.h>

#include "common/bytes.h"
#include "common/checksum.h"
#include "common/scratch.h"
#include "redundancy/raid/members.h"
#include "redundancy/raid/regions.h"
#include "redundancy/raid/sync.h"

enum {
    CHECKSUM_BYTES = sizeof(uint32_t)
};

static uint64_t capacity_bytes(const struct raid *raid)
{
    return raid->layout.data_offset - MEMBER_JOURNAL_OFFSET;
}

static uint64_t record_bytes(const struct band_change *change)
{
    uint64_t blocks = 1;
    for (uint32_t row = 0; row < change->row_count; row++)
        blocks += mask_count(change->columns[row]);
    return blocks * BLOCK_BYTES;
}

/* A torn record must not pass for whole, even if its blocks end in their own CRC. */
static uint32_t checksum_record(const uint8_t *record, uint64_t size_bytes)
{
    uint32_t checksum =
        checksum_bytes(UINT32_MAX, record + CHECKSUM_BYTES, BLOCK_BYTES - CHECKSUM_BYTES);
    for (uint64_t at = BLOCK_BYTES; at < size_bytes; at += BLOCK_BYTES)
        checksum = (uint32_t)hash_u64((uint64_t)checksum << 32 | checksum_block(record + at));
    return checksum;
}

static void encode(const struct band_change *change, uint64_t epoch, uint8_t *record)
{
    struct encoder out = encoder_over(record + CHECKSUM_BYTES, BLOCK_BYTES - CHECKSUM_BYTES);
    uint8_t *next = record + BLOCK_BYTES;

    memset(record, 0, BLOCK_BYTES);
    put_u64(&out, epoch);
    put_u64(&out, change->first_row);
    put_u8(&out, (uint8_t)change->row_count);
    for (uint32_t row = 0; row < change->row_count; row++) {
        put_u16(&out, (uint16_t)change->columns[row]);
        MASK_EACH (column, change->columns[row])
            next = mempcpy(next, change_cell(change, row, column), BLOCK_BYTES);
    }
    out = encoder_over(record, CHECKSUM_BYTES);
    put_u32(&out, checksum_record(record, record_bytes(change)));
}

/* Returns the size of the record at this offset of the journal, or 0 if there is none. Of `change`,
 * the cells are left unset: the changed blocks follow the record's first block, row by row. */
static uint64_t decode_at(const struct raid *raid, const uint8_t *area, uint64_t at,
                          struct band_change *change)
{
    const struct raid_layout *layout = &raid->layout;
    const uint8_t *bytes = area + at;
    uint64_t size_bytes = capacity_bytes(raid) - at;
    struct decoder in = decoder_over(bytes, size_bytes);
    uint32_t checksum = get_u32(&in);
    if (get_u64(&in) != raid->journal.epoch)
        return 0;

    *change = (struct band_change){.first_row = get_u64(&in)};
    change->row_count = get_u8(&in);
    if (change->row_count > BAND_MAX_ROWS || change->first_row >= layout->rows ||
        change->row_count > layout->rows - change->first_row)
        return 0;
    for (uint32_t row = 0; row < change->row_count; row++)
        change->columns[row] = get_u16(&in) & mask_below(layout->members);

    uint64_t length = record_bytes(change);
    return length <= size_bytes && checksum_record(bytes, length) == checksum ? length : 0;
}

static void wait_for_writers(struct raid *raid)
{
    LOCK_SCOPE(&raid->mutex);
    while (raid->journal.writers)
        runtime_wait(raid->runtime, &raid->changed, &raid->mutex, WAIT_FOREVER);
}

/* Voids every record. Needs the journal's turn. */
static int start_epoch(struct raid *raid, uint64_t epoch)
{
    wait_for_writers(raid);
    int err = raid_flush_members(raid);
    if (err)
        return err;

    pthread_mutex_lock(&raid->mutex);
    raid->journal.epoch = epoch;
    raid->journal.used_bytes = 0;
    raid->journal.spoiled = true;
    pthread_mutex_unlock(&raid->mutex);

    err = sync_headers(raid);

    LOCK_SCOPE(&raid->mutex);
    raid->journal.spoiled = err != 0;
    return err;
}

static bool is_empty(struct raid *raid)
{
    LOCK_SCOPE(&raid->mutex);
    return !raid->journal.epoch && !raid->journal.spoiled;
}

int journal_empty(struct raid *raid)
{
    if (is_empty(raid))
        return 0;

    TURN_SCOPE(turn, &raid->journal.turn);
    return is_empty(raid) ? 0 : start_epoch(raid, 0);
}

struct reservation {
    uint64_t epoch;
    uint64_t offset;
};

static bool try_reserve(struct raid *raid, uint64_t size_bytes, struct reservation *reservation)
{
    LOCK_SCOPE(&raid->mutex);
    struct member_journal *journal = &raid->journal;

    if (!journal->epoch || journal->spoiled ||
        journal->used_bytes + size_bytes > capacity_bytes(raid))
        return false;
    *reservation =
        (struct reservation){journal->epoch, MEMBER_JOURNAL_OFFSET + journal->used_bytes};
    journal->used_bytes += size_bytes;
    journal->writers++;
    return true;
}

static int reserve(struct raid *raid, uint64_t size_bytes, struct reservation *reservation)
{
    TURN_SCOPE(turn, &raid->journal.turn);

    while (!try_reserve(raid, size_bytes, reservation)) {
        uint64_t epoch;
        runtime_random(raid->runtime, &epoch, sizeof(epoch));
        int err = start_epoch(raid, epoch | 1);
        if (err)
            return err;
    }
    return 0;
}

/* Starts from the member with the row's last column, which spreads the records. */
static size_t address_copies(struct raid *raid, uint64_t row, struct member_request copy,
                             struct member_request *requests)
{
    LOCK_SCOPE(&raid->mutex);
    size_t wanted = raid->layout.parities - members_short(raid) + 1;
    size_t count = 0;

    for (uint32_t column = raid->layout.members; column-- > 0 && count < wanted;) {
        copy.member = layout_member(&raid->layout, (struct cell){row, column});
        if (raid->members[copy.member].health == RAID_MEMBER_ONLINE)
            requests[count++] = copy;
    }
    return count;
}

int journal_begin(struct raid *raid, const struct band_change *change)
{
    uint64_t size_bytes = record_bytes(change);
    struct reservation reservation;
    SCRATCH_SCOPE(record, size_bytes);
    int err = record.bytes ? reserve(raid, size_bytes, &reservation) : -ENOMEM;
    if (err)
        return err;

    encode(change, reservation.epoch, record.bytes);
    struct member_request copy = {0, record.bytes, size_bytes, reservation.offset, 0};
    struct member_request requests[RAID_MAX_PARITY + 1];
    size_t count = address_copies(raid, change->first_row, copy, requests);
    mask_t failed = members_run(raid, DEVICE_OP_WRITE, requests, count);

    err = failed && !members_drop(raid, failed, "failed a write") ? -EIO : raid_flush_members(raid);
    if (err) {
        /* The change will not be made, so later ones to its rows would not fit on top of it. */
        pthread_mutex_lock(&raid->mutex);
        raid->journal.spoiled = true;
        pthread_mutex_unlock(&raid->mutex);
        journal_end(raid);
    }
    return err;
}

void journal_end(struct raid *raid)
{
    LOCK_SCOPE(&raid->mutex);
    if (!--raid->journal.writers)
        runtime_wake(raid->runtime, &raid->changed);
}

/* Each record has its own offset, whichever members it went to, so they merge into one journal. */
static int gather(struct raid *raid, uint8_t *merged)
{
    SCRATCH_SCOPE(area, capacity_bytes(raid));
    struct band_change change;
    if (!area.bytes)
        return -ENOMEM;

    memset(merged, 0, capacity_bytes(raid));
    for (uint32_t member = 0; member < raid->layout.members; member++) {
        struct member_request request = {member, area.bytes, capacity_bytes(raid),
                                         MEMBER_JOURNAL_OFFSET, 0};
        mask_t failed = members_run(raid, DEVICE_OP_READ, &request, 1);
        if (failed && !members_drop(raid, failed, "cannot be read"))
            return -EIO;

        for (uint64_t at = 0; !request.result && at < capacity_bytes(raid);) {
            uint64_t length = decode_at(raid, area.bytes, at, &change);
            memcpy(merged + at, area.bytes + at, length);
            at += max_u64(length, BLOCK_BYTES);
        }
    }
    return 0;
}

struct found_record {
    struct band_change change;
    const uint8_t *blocks;
};

static size_t list_records(const struct raid *raid, const uint8_t *merged,
                           struct found_record *records)
{
    size_t count = 0;

    for (uint64_t at = 0; at < capacity_bytes(raid);) {
        uint64_t length = decode_at(raid, merged, at, &records[count].change);
        if (length)
            records[count++].blocks = merged + at + BLOCK_BYTES;
        at += max_u64(length, BLOCK_BYTES);
    }
    return count;
}

static mask_t changed_columns(const struct found_record *record, const struct found_record *end,
                              uint64_t row)
{
    mask_t columns = 0;

    for (; record < end; record++) {
        if (row - record->change.first_row < record->change.row_count)
            columns |= record->change.columns[row - record->change.first_row];
    }
    return columns;
}

/* Leaves out the cells that a later record changes. Were the replay cut short, a read-only start
 * would otherwise find flushed blocks set back. */
static int redo(struct raid *raid, const struct found_record *record,
                const struct found_record *end)
{
    const struct band_change *change = &record->change;
    const uint8_t *block = record->blocks;

    if (raid->device.read_only) {
        LOCK_SCOPE(&raid->mutex);
        region_distrust(raid, layout_region(&raid->layout, change->first_row));
        return 0;
    }
    for (uint32_t row = 0; row < change->row_count; row++) {
        mask_t superseded = changed_columns(record + 1, end, change->first_row + row);
        MASK_EACH (column, change->columns[row]) {
            struct cell cell = {change->first_row + row, column};
            int err = superseded & mask_of(column) ? 0 : raid_write_cell(raid, cell, block);
            if (err)
                return err;
            block += BLOCK_BYTES;
        }
    }
    return 0;
}

int journal_replay(struct raid *raid)
{
    if (is_empty(raid))
        return 0;

    SCRATCH_SCOPE(merged, capacity_bytes(raid));
    SCRATCH_SCOPE(list, capacity_bytes(raid) / BLOCK_BYTES * sizeof(struct found_record));
    int err = merged.bytes && list.bytes ? gather(raid, merged.bytes) : -ENOMEM;
    if (err)
        return err;

    struct found_record *records = (struct found_record *)list.bytes;
    size_t count = list_records(raid, merged.bytes, records);
    for (size_t i = 0; !err && i < count; i++)
        err = redo(raid, &records[i], records + count);
    return err || raid->device.read_only ? err : journal_empty(raid);
}
