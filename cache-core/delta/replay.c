#include "cache-core/delta/replay.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "cache-core/delta/cleaner.h"
#include "cache-core/delta/ledger.h"
#include "common/scratch.h"
#include "redundancy/raid/parity.h"

enum {
    MAX_OPEN_UPDATES = 4096
};

struct replay {
    struct delta *delta;
    uint64_t settled;
    bool accounted[MAX_REGIONS];
    bool has_void_deltas[MAX_REGIONS];
    bool gave_up_any;
    struct mark_record open[MAX_OPEN_UPDATES]; /* begun, and not done */
    size_t open_count;
    struct delta_table newest_images; /* each cell's, by position in the redo log */
    uint8_t blocks[RAID_MAX_MEMBERS * BLOCK_BYTES];
    uint8_t difference[BLOCK_BYTES];
};

static bool is_accounted(const struct replay *replay, uint64_t row)
{
    return replay->accounted[layout_region(replay->delta->layout, row)];
}

static void give_up_region(struct replay *replay, uint64_t row)
{
    replay->accounted[layout_region(replay->delta->layout, row)] = false;
    replay->gave_up_any = true;
}

/* That may cost an absent member's blocks, so a shortage of memory fails the start instead. */
static int give_up_after(struct replay *replay, uint64_t row, int err)
{
    if (err == -ENOMEM)
        return err;
    give_up_region(replay, row);
    return 0;
}

/* The delta log */

static int load_delta(struct replay *replay, uint64_t position, const uint8_t *bytes,
                      size_t size_bytes)
{
    struct delta *delta = replay->delta;
    struct delta_record record;

    if (delta_record_decode(bytes, size_bytes, &record, NULL) ||
        record.block >= delta->device.size_bytes / BLOCK_BYTES)
        return -ENODATA;

    struct cell cell = layout_cell(delta->layout, record.block);
    if (!is_accounted(replay, cell.row)) {
        replay->has_void_deltas[layout_region(delta->layout, cell.row)] = true;
        return 0;
    }
    return table_put(&delta->table, cell, position, size_bytes, record.base_hash) ? 0 : -ENOMEM;
}

/* Returns whether there were any. */
static bool remove_deltas(struct delta *delta, uint64_t first_row, mask_t rows, uint64_t end)
{
    bool any = false;

    TABLE_EACH_IN_ROWS (entry, &delta->table, first_row, rows) {
        if (entry->position < end) {
            table_remove(&delta->table, entry);
            any = true;
        }
    }
    return any;
}

static void remove_region(struct delta *delta, uint32_t region)
{
    if (!delta->table.stale_in_region[region])
        return;
    TABLE_EACH (entry, &delta->table) {
        if (layout_region(delta->layout, entry->row) == region)
            table_remove(&delta->table, entry);
    }
}

static void close_updates(struct replay *replay, const struct mark_record *mark)
{
    for (size_t i = replay->open_count; i-- > 0;) {
        struct mark_record *open = &replay->open[i];
        MASK_EACH (row, mark->rows) {
            if (mark->first_row + row - open->first_row < BAND_MAX_ROWS)
                open->rows &= ~mask_of((uint32_t)(mark->first_row + row - open->first_row));
        }
        if (!open->rows)
            *open = replay->open[--replay->open_count];
    }
}

static int load_mark(struct replay *replay, uint64_t position, const uint8_t *bytes,
                     size_t size_bytes)
{
    const struct raid_layout *layout = replay->delta->layout;
    struct mark_record mark;

    if (mark_record_decode(bytes, size_bytes, &mark) || mark.first_row >= layout->rows ||
        mark.rows >> (layout_band_rows(layout) - mark.first_row % layout_band_rows(layout)))
        return -ENODATA;

    if (mark.type == RECORD_VOID) {
        remove_region(replay->delta, layout_region(layout, mark.first_row));
        replay->has_void_deltas[layout_region(layout, mark.first_row)] = false;
        return 0;
    }
    remove_deltas(replay->delta, mark.first_row, mark.rows, position);
    close_updates(replay, &mark);
    if (mark.type != RECORD_BEGUN || position < replay->settled ||
        !is_accounted(replay, mark.first_row))
        return 0;

    if (replay->open_count < MAX_OPEN_UPDATES)
        replay->open[replay->open_count++] = mark;
    else
        give_up_region(replay, mark.first_row);
    return 0;
}

static int load_record(void *context, uint64_t position, const uint8_t *bytes, size_t size_bytes)
{
    return bytes[0] == RECORD_DELTA ? load_delta(context, position, bytes, size_bytes)
                                    : load_mark(context, position, bytes, size_bytes);
}

/* The redo log */

static int decode_image(struct replay *replay, const uint8_t *bytes, size_t size_bytes,
                        struct image_record *image)
{
    const struct raid_layout *layout = replay->delta->layout;
    if (image_record_decode(bytes, size_bytes, image, replay->blocks) ||
        image->row >= layout->rows || image->columns >> layout->members)
        return -ENODATA;
    return 0;
}

static int load_image(void *context, uint64_t position, const uint8_t *bytes, size_t size_bytes)
{
    struct replay *replay = context;
    struct image_record image;
    int err = decode_image(replay, bytes, size_bytes, &image);
    if (err)
        return err;

    MASK_EACH (column, image.columns) {
        struct cell cell = {image.row, column};
        if (!table_put(&replay->newest_images, cell, position, BLOCK_BYTES, 0))
            return -ENOMEM;
    }
    return 0;
}

static int apply_delta(struct replay *replay, const struct delta_entry *entry, uint8_t *base)
{
    struct delta_record record;
    if (fingerprint_of(base).block != entry->base_hash)
        return -ENODATA;

    int err = ledger_read(replay->delta, entry->position, &record, replay->difference);
    if (!err)
        xor_block(base, replay->difference);
    return err;
}

/* Writes only a cell's final contents. The member may hold them already, flushed, and an older
 * version would stay if this replay were cut short and the logs then lost. */
static int redo_cell(struct replay *replay, uint64_t position, struct cell cell, uint8_t *block)
{
    const struct delta_entry *newest = table_find(&replay->newest_images, cell);
    const struct delta_entry *entry = table_find(&replay->delta->table, cell);

    if (newest && newest->position > position)
        return 0;
    int err = entry ? apply_delta(replay, entry, block) : 0;
    if (err)
        return give_up_after(replay, cell.row, err);
    return raid_write_cell(replay->delta->raid, cell, block);
}

static int redo_image(void *context, uint64_t position, const uint8_t *bytes, size_t size_bytes)
{
    struct replay *replay = context;
    struct delta *delta = replay->delta;
    struct image_record image;

    int err = decode_image(replay, bytes, size_bytes, &image);
    if (err || position < delta->redo.head.settled || !is_accounted(replay, image.row))
        return err;
    if (delta->device.read_only) {
        give_up_region(replay, image.row);
        return 0;
    }

    bool voids_any = remove_deltas(delta, image.row, 1, image.voids_before);
    MASK_EACH (column, image.columns) {
        err = redo_cell(replay, position, (struct cell){image.row, column}, image.cells[column]);
        if (err)
            return err;
    }
    if (voids_any)
        ledger_mark(delta, RECORD_DONE, image.row, 1);
    return 0;
}

/* Deferred writes. After a power cut each sector of the block may hold any version since the last
 * flush. Its hash tells which, and that version's delta takes it back to the base. */

static int rewind_to_base(struct replay *replay, uint64_t position, uint8_t *block)
{
    struct fingerprint found = fingerprint_of(block);
    uint8_t *difference = replay->difference;
    mask_t unknown = mask_below(SECTORS_PER_BLOCK);

    while (unknown && position != NO_POSITION) {
        struct delta_record record;
        int err = ledger_read(replay->delta, position, &record, difference);
        if (err)
            return err;

        MASK_EACH (sector, unknown) {
            if (record.sector_hashes[sector] != found.sectors[sector])
                continue;
            for (size_t at = sector * SECTOR_BYTES; at < (sector + 1) * SECTOR_BYTES; at++)
                block[at] ^= difference[at];
            unknown &= ~mask_of(sector);
        }
        bool goes_on = position >= replay->settled && record.previous < position;
        position = goes_on ? record.previous : NO_POSITION;
    }
    return 0;
}

static int redo_deferred(struct replay *replay, const struct delta_entry *entry)
{
    struct delta *delta = replay->delta;
    struct cell cell = {entry->row, entry->column};
    uint8_t *found = replay->blocks;
    uint8_t *newest = found + BLOCK_BYTES;

    /* The block of a member that is out is whatever parity and the newest delta make it. */
    int err = raid_read_cell(delta->raid, cell, found);
    if (err == -ENODEV)
        return delta->device.read_only ? 0 : raid_skip_write(delta->raid);
    if (!err)
        err = rewind_to_base(replay, entry->position, memcpy(newest, found, BLOCK_BYTES));
    if (!err)
        err = apply_delta(replay, entry, newest);
    if (!err && memcmp(newest, found, BLOCK_BYTES) == 0)
        return 0;
    if (!err && !delta->device.read_only)
        return raid_write_cell(delta->raid, cell, newest);
    return give_up_after(replay, entry->row, err);
}

static int redo_open_update(struct replay *replay, const struct mark_record *open)
{
    struct delta *delta = replay->delta;

    MASK_EACH (row, open->rows) {
        int err =
            delta->device.read_only ? -EPERM : raid_resync_row(delta->raid, open->first_row + row);
        if (err)
            return give_up_after(replay, open->first_row, err);
    }
    remove_deltas(delta, open->first_row, open->rows, UINT64_MAX);
    ledger_mark(delta, RECORD_DONE, open->first_row, open->rows);
    return 0;
}

static int redo_all(struct replay *replay)
{
    struct delta *delta = replay->delta;
    /* A process that was killed may have left records that a power cut would now take away. */
    if (!delta->device.read_only)
        ledger_commit(delta);
    int err = page_log_scan(&delta->redo, redo_image, replay);

    TABLE_EACH (entry, &delta->table) {
        if (!err && entry->position >= replay->settled)
            err = redo_deferred(replay, entry);
    }
    for (size_t i = 0; !err && i < replay->open_count; i++)
        err = redo_open_update(replay, &replay->open[i]);
    return err ? err : raid_flush_members(delta->raid);
}

/* Makes the logs say what the table does, before any intent is raised that would trust them. */
static int bring_logs_up_to_date(struct replay *replay)
{
    struct delta *delta = replay->delta;
    int err = page_log_drop_strays(&delta->deltas);
    if (!err)
        err = page_log_drop_strays(&delta->redo);

    for (uint32_t i = 0; !err && i < layout_regions(delta->layout); i++) {
        if (replay->has_void_deltas[i])
            err = ledger_mark(delta, RECORD_VOID, layout_region_start(delta->layout, i), 0);
    }
    return err ? err : delta->keeper.commit(&delta->keeper);
}

/* Returns -ENODATA if the logs are not there, not whole, or not this RAID's. */
static int load_logs(struct replay *replay, struct keeper_mark *mark)
{
    struct delta *delta = replay->delta;
    int deltas_err = page_log_load(&delta->deltas);
    int redo_err = page_log_load(&delta->redo);
    int err = redo_err == -EPROTONOSUPPORT || !deltas_err ? redo_err : deltas_err;

    if (!err && delta->redo.head.token == delta->deltas.head.token)
        mark->token = delta->deltas.head.token;
    raid_claim(delta->raid, *mark, replay->accounted);
    if (!mark->token)
        return !err || err == -ENOENT ? -ENODATA : err;

    replay->settled = delta->deltas.head.settled;
    err = page_log_scan(&delta->deltas, load_record, replay);
    return err ? err : page_log_scan(&delta->redo, load_image, replay);
}

static int recover(struct replay *replay, struct keeper_mark *mark)
{
    struct delta *delta = replay->delta;
    int err = load_logs(replay, mark);

    if (err == -ENODATA) {
        table_clear(&delta->table);
        memset(replay->accounted, 0, sizeof(replay->accounted));
        mark->token = 0;
        delta->abandoned = true;
        return 0;
    }
    if (!err)
        err = redo_all(replay);
    if (err)
        return err;

    /* The members may not know yet what was given up, so the logs stay as they are. */
    delta->abandoned |= replay->gave_up_any || delta->device.read_only ||
                        raid_awaits_member(delta->raid, replay->accounted);
    for (uint32_t i = 0; i < layout_regions(delta->layout); i++) {
        if (!replay->accounted[i])
            remove_region(delta, i);
    }
    if (!delta->abandoned)
        ledger_abandon(delta, bring_logs_up_to_date(replay));
    return 0;
}

int delta_replay(struct delta *delta, struct error *error)
{
    struct keeper_mark mark = {.epoch = delta->shelf_epoch};
    SCRATCH_SCOPE(memory, sizeof(struct replay));
    if (!memory.bytes)
        return error_set(error, ENOMEM, "there is no memory to load the RAID's deltas");

    struct replay *replay = memset(memory.bytes, 0, sizeof(*replay));
    replay->delta = delta;
    table_init(&replay->newest_images, delta->layout);
    int err = recover(replay, &mark);
    table_clear(&replay->newest_images);
    if (err == -EPROTONOSUPPORT)
        return error_set(error, -err, "the RAID's deltas are in a newer format; upgrade Larder");
    if (err)
        return error_set(error, -err, "cannot recover the RAID's deltas: %s", strerror(-err));

    raid_attach(delta->raid, &delta->keeper, mark, replay->accounted);
    /* If this fails, parity is simply not deferred until the cleaner has better luck. */
    if (!delta->device.read_only)
        cleaner_resume_logging(delta);
    return 0;
}
