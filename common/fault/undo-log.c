#include "common/fault/undo-log.h"

#include <errno.h>
#include <stdlib.h>

#include "common/units.h"

#define MAX_HELD_BYTES (256 * MIB)

/* Covers whole sectors, so that taking one back cannot mix two versions of a sector. */
struct undo_record {
    TAILQ_ENTRY(undo_record) link;
    uint64_t number;
    uint64_t offset;
    uint64_t size_bytes;
    uint8_t before[];
};

void undo_log_init(struct undo_log *log)
{
    *log = (struct undo_log){0};
    TAILQ_INIT(&log->records);
}

void undo_log_settle(struct undo_log *log, uint64_t recorded)
{
    struct undo_record *record = TAILQ_FIRST(&log->records);
    while (record && record->number < recorded) {
        struct undo_record *next = TAILQ_NEXT(record, link);
        TAILQ_REMOVE(&log->records, record, link);
        log->held_bytes -= record->size_bytes;
        free(record);
        record = next;
    }
}

int undo_log_record(struct undo_log *log, struct device *device, uint64_t size_bytes,
                    uint64_t offset)
{
    uint64_t end = min_u64(round_up(offset + size_bytes, SECTOR_BYTES), device->size_bytes);
    offset = max_u64(round_down(offset, SECTOR_BYTES),
                     round_up(minus_u64(end, MAX_HELD_BYTES), SECTOR_BYTES));
    size_bytes = end - offset;

    while (log->held_bytes + size_bytes > MAX_HELD_BYTES)
        undo_log_settle(log, TAILQ_FIRST(&log->records)->number + 1);

    struct undo_record *record = malloc(sizeof(*record) + size_bytes);
    int err = record ? device_read(device, record->before, size_bytes, offset) : -ENOMEM;
    if (err) {
        free(record);
        return err;
    }
    record->number = log->recorded++;
    record->offset = offset;
    record->size_bytes = size_bytes;
    log->held_bytes += size_bytes;
    TAILQ_INSERT_TAIL(&log->records, record, link);
    return 0;
}

static int tear(const struct undo_record *record, struct device *device, struct dice *dice)
{
    int err = 0;
    for (uint64_t at = 0; !err && at < record->size_bytes; at += SECTOR_BYTES) {
        if (dice_chance(dice, 0.5))
            err = device_write(device, record->before + at,
                               min_u64(SECTOR_BYTES, record->size_bytes - at), record->offset + at);
    }
    return err;
}

int undo_log_cut(struct undo_log *log, struct device *device, struct dice *dice, double keep_rate,
                 double tear_rate)
{
    int err = 0;
    for (struct undo_record *record = TAILQ_LAST(&log->records, undo_records); record && !err;
         record = TAILQ_PREV(record, undo_records, link)) {
        if (dice_chance(dice, tear_rate))
            err = tear(record, device, dice);
        else if (!dice_chance(dice, keep_rate))
            err = device_write(device, record->before, record->size_bytes, record->offset);
    }
    undo_log_settle(log, log->recorded);
    return err;
}
