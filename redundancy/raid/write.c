#include "redundancy/raid/write.h"

#include <errno.h>
#include <string.h>

#include "redundancy/raid/band.h"
#include "redundancy/raid/lost.h"
#include "redundancy/raid/poison.h"
#include "redundancy/raid/regions.h"
#include "redundancy/raid/repair.h"

/* A client's bytes, and where on the RAID they go. */
struct payload {
    const uint8_t *bytes;
    uint64_t offset;
    uint64_t end;
};

/* The bytes of one block that a payload covers. */
struct overlap {
    uint64_t start;
    uint64_t end;
};

/* How each row of a band gets its parity. */
struct plan {
    mask_t adjusted;   /* read-modify-write: old parity, less the old data, plus the new */
    mask_t recomputed; /* reconstruct-write: from all the data */
    mask_t recovered;  /* the same, once data that cannot be read has been worked out */
    mask_t written[BAND_MAX_ROWS];
    mask_t replaced[BAND_MAX_ROWS]; /* of the written columns, those that are written whole */
    uint64_t healed_sectors;
};

static struct overlap overlap_with(const struct payload *payload, uint64_t block)
{
    uint64_t start = block * BLOCK_BYTES;
    return (struct overlap){min_u64(minus_u64(payload->offset, start), BLOCK_BYTES),
                            min_u64(minus_u64(payload->end, start), BLOCK_BYTES)};
}

static void find_written(const struct band *band, const struct payload *payload, struct plan *plan)
{
    for (uint32_t row = 0; row < band->change.row_count; row++) {
        MASK_EACH (column, layout_data_columns(&band->raid->layout)) {
            struct overlap overlap = overlap_with(payload, band_block(band, row, column));
            if (overlap.end > overlap.start)
                plan->written[row] |= mask_of(column);
            if (overlap.end - overlap.start == BLOCK_BYTES)
                plan->replaced[row] |= mask_of(column);
        }
    }
}

static void plan_row(struct band *band, uint32_t row, struct plan *plan)
{
    const struct raid_layout *layout = &band->raid->layout;
    struct row_state *state = &band->rows[row];
    mask_t parities = layout_parity_columns(layout) & ~band->absent;
    mask_t to_adjust = plan->written[row] | parities;
    mask_t to_recompute = layout_data_columns(layout) & ~plan->replaced[row];

    if (!parities)
        to_recompute &= plan->written[row];
    bool can_adjust = !(to_adjust & band->absent) && (band->trusted || !state->stale);
    bool can_recompute = !(to_recompute & band->absent);

    band->change.rows |= mask_of(row);
    /* Among lost sectors the old contents are needed, to keep count of those that are healed. */
    if (band->damaged || (!can_adjust && !can_recompute)) {
        plan->recovered |= mask_of(row);
        state->wanted = mask_below(layout->members);
    } else if (can_adjust && (!can_recompute || mask_count(to_adjust) < mask_count(to_recompute))) {
        plan->adjusted |= mask_of(row);
        state->wanted = to_adjust;
    } else {
        plan->recomputed |= mask_of(row);
        state->wanted = to_recompute;
    }
}

/* Sums the row's deltas, as they bear on parity, in the spare blocks of the parity columns. */
static int sum_deltas(struct band *band, uint32_t row)
{
    uint8_t *sums[RAID_MAX_MEMBERS];

    MASK_EACH (column, layout_parity_columns(&band->raid->layout))
        sums[column] = memset(band_spare(band, column), 0, BLOCK_BYTES);
    MASK_EACH (column, band->rows[row].stale) {
        uint8_t *delta = band_spare(band, column);
        int err = band->keeper->read_delta(band->keeper, band_place(band, row, column), delta);
        if (err)
            return err;
        parity_add(&band->raid->code, sums, column, delta);
    }
    return 0;
}

/* Rows whose reads or deltas failed them must be recovered after all. */
static int fold_deltas(struct band *band, struct plan *plan)
{
    MASK_EACH (row, plan->adjusted | plan->recomputed) {
        const struct row_state *state = &band->rows[row];
        bool folds = plan->adjusted & mask_of(row) && state->stale;
        int err = state->wanted & ~state->known ? -ENODATA : 0;

        if (!err && folds)
            err = sum_deltas(band, row);
        if (err == -ENODATA) {
            plan->adjusted &= ~mask_of(row);
            plan->recomputed &= ~mask_of(row);
            plan->recovered |= mask_of(row);
        } else if (err) {
            return err;
        } else if (folds) {
            MASK_EACH (column, layout_parity_columns(&band->raid->layout) & ~band->absent)
                xor_block(band_cell(band, row, column), band_spare(band, column));
        }
    }
    return 0;
}

static int recover_rows(struct band *band, const struct plan *plan)
{
    mask_t data = layout_data_columns(&band->raid->layout);
    int err = plan->recovered ? band_read_rows(band, plan->recovered) : 0;

    MASK_EACH (row, plan->recovered) {
        if (!err)
            err = band_salvage(band, row, data & ~plan->replaced[row]);
    }
    return err;
}

static mask_t sectors_between(uint64_t first, uint64_t end)
{
    return mask_below((uint32_t)end) & ~mask_below((uint32_t)first);
}

static int fill_cell(struct band *band, uint32_t row, uint32_t column,
                     const struct payload *payload, struct plan *plan)
{
    uint64_t block = band_block(band, row, column);
    struct overlap overlap = overlap_with(payload, block);
    uint8_t *cell = band_cell(band, row, column);

    if (band->rows[row].known & mask_of(column)) {
        mask_t lost = poisoned_sectors(band->raid->salt, block, cell);
        mask_t touched =
            sectors_between(overlap.start / SECTOR_BYTES, divide_up(overlap.end, SECTOR_BYTES));
        mask_t covered =
            sectors_between(divide_up(overlap.start, SECTOR_BYTES), overlap.end / SECTOR_BYTES);
        /* The rest of such a sector would pass for data. */
        if (lost & touched & ~covered)
            return -EIO;
        plan->healed_sectors += mask_count(lost & covered);
    }
    memcpy(cell + overlap.start,
           payload->bytes + (block * BLOCK_BYTES + overlap.start - payload->offset),
           overlap.end - overlap.start);
    return 0;
}

static int change_row(struct band *band, uint32_t row, const struct payload *payload,
                      struct plan *plan)
{
    mask_t parities = layout_parity_columns(&band->raid->layout) & ~band->absent;
    bool adjusts = plan->adjusted & mask_of(row);
    uint8_t *cells[RAID_MAX_MEMBERS];

    band_row(band, row, cells);
    MASK_EACH (column, plan->written[row]) {
        if (adjusts)
            parity_add(&band->raid->code, cells, column, cells[column]);
        int err = fill_cell(band, row, column, payload, plan);
        if (err)
            return err;
        if (adjusts)
            parity_add(&band->raid->code, cells, column, cells[column]);
    }
    band->change.columns[row] |= plan->written[row] | (adjusts ? parities : 0);
    if (!adjusts && parities)
        band_encode(band, row);
    return 0;
}

static int carry_out(struct band *bands, struct plan *plans, size_t count,
                     const struct payload *payload)
{
    int err = bands_read(bands, count);

    for (size_t i = 0; !err && i < count; i++) {
        err = fold_deltas(&bands[i], &plans[i]);
        if (!err)
            err = recover_rows(&bands[i], &plans[i]);
        MASK_EACH (row, bands[i].change.rows) {
            if (!err)
                err = change_row(&bands[i], row, payload, &plans[i]);
        }
    }
    return err ? err : bands_commit(bands, count);
}

static void count_write(const struct band *band, const struct plan *plan)
{
    struct raid *raid = band->raid;
    bool whole = true;

    for (uint32_t row = 0; row < layout_band_rows(&raid->layout); row++)
        whole &= plan->replaced[row] == layout_data_columns(&raid->layout);
    if (whole)
        raid->full_stripe_writes++;
    else if (plan->adjusted)
        raid->read_modify_writes++;
    else
        raid->reconstruct_writes++;
}

/* A block of an absent member lives in parity alone, so that parity has to be trusted. */
static bool needs_resync(const struct band *band, const struct plan *plan)
{
    struct raid *raid = band->raid;
    mask_t written = 0;

    for (uint32_t row = 0; row < band->change.row_count; row++)
        written |= plan->written[row];

    LOCK_SCOPE(&raid->mutex);
    if (!raid->regions[layout_region(&raid->layout, band->change.first_row)].unsynced)
        return false;
    MASK_EACH (column, written) {
        uint32_t member = layout_member(&raid->layout, band_place(band, 0, column));
        if (!member_holds_row(&raid->members[member], band->change.first_row))
            return true;
    }
    return false;
}

/* -EAGAIN: to be done again once the region has been resynced. */
static int try_write_rows(struct raid *raid, uint64_t first_row, uint64_t end_row,
                          const struct payload *payload)
{
    RANGE_SCOPE(rows, &raid->rows, first_row, end_row);
    BAND_SCOPE(band);
    struct plan plan = {0};
    int err = band_open(raid, &band, first_row, (uint32_t)(end_row - first_row));
    if (err)
        return err;

    find_written(&band, payload, &plan);
    if (needs_resync(&band, &plan))
        return -EAGAIN;
    for (uint32_t row = 0; row < band.change.row_count; row++) {
        if (plan.written[row])
            plan_row(&band, row, &plan);
    }
    err = carry_out(&band, &plan, 1, payload);
    if (err)
        return err;

    lost_heal(&band, plan.healed_sectors);
    count_write(&band, &plan);
    return needs_resync(&band, &plan) ? -EAGAIN : 0;
}

static int write_band(struct raid *raid, uint64_t band_row, const struct payload *payload)
{
    const struct raid_layout *layout = &raid->layout;
    uint64_t first_row = UINT64_MAX;
    uint64_t end_row = 0;

    MASK_EACH (column, layout_data_columns(layout)) {
        uint64_t block = layout_block(layout, (struct cell){band_row, column});
        uint64_t first = max_u64(block, payload->offset / BLOCK_BYTES);
        uint64_t end =
            min_u64(block + layout_band_rows(layout), divide_up(payload->end, BLOCK_BYTES));
        if (first < end) {
            first_row = min_u64(first_row, band_row + first - block);
            end_row = max_u64(end_row, band_row + end - block);
        }
    }
    if (!end_row)
        return 0;

    int err;
    while ((err = try_write_rows(raid, first_row, end_row, payload)) == -EAGAIN) {
        err = repair_resync_region(raid, layout_region(layout, band_row));
        if (err)
            break;
    }
    return err;
}

void write_note_client(struct raid *raid)
{
    raid->client_requests++;

    LOCK_SCOPE(&raid->mutex);
    if (!raid->stamped) {
        raid->stamped = true;
        raid->stamp++;
        require_header(raid);
    }
}

int write_range(struct raid *raid, const void *buffer, uint64_t size_bytes, uint64_t offset)
{
    const struct raid_layout *layout = &raid->layout;
    struct payload payload = {buffer, offset, offset + size_bytes};
    uint64_t row = offset / raid->device.stripe_bytes * layout->chunk_rows;
    uint64_t end_row = divide_up(payload.end, raid->device.stripe_bytes) * layout->chunk_rows;
    int err = 0;

    write_note_client(raid);
    for (; !err && row < end_row; row += layout_band_rows(layout))
        err = write_band(raid, row, &payload);
    regions_shelter(raid);
    return err;
}

static int plan_cleaning(struct raid *raid, struct band *band, struct band_rows chosen,
                         struct plan *plan)
{
    int err = band_open(raid, band, chosen.first_row, layout_band_rows(&raid->layout));

    MASK_EACH (row, chosen.rows) {
        if (!err && band->rows[row].stale)
            plan_row(band, row, plan);
    }
    return err;
}

int raid_update_parity(struct raid *raid, const struct band_rows *bands, size_t count)
{
    static const struct payload nothing = {(const uint8_t *)"", 0, 0};
    struct workspace {
        struct range_hold holds[UPDATE_MAX_BANDS];
        struct band bands[UPDATE_MAX_BANDS];
        struct plan plans[UPDATE_MAX_BANDS];
    };
    SCRATCH_SCOPE(memory, sizeof(struct workspace));
    if (!memory.bytes)
        return -ENOMEM;

    struct workspace *work = memset(memory.bytes, 0, sizeof(*work));
    for (size_t i = 0; i < count; i++) {
        work->holds[i].first = bands[i].first_row;
        work->holds[i].end = bands[i].first_row + layout_band_rows(&raid->layout);
    }
    range_lock_take(&raid->rows, work->holds, count);

    int err = 0;
    for (size_t i = 0; !err && i < count; i++)
        err = plan_cleaning(raid, &work->bands[i], bands[i], &work->plans[i]);
    if (!err && count)
        err = carry_out(work->bands, work->plans, count, &nothing);

    for (size_t i = 0; i < count; i++)
        band_close(&work->bands[i]);
    range_lock_release(&raid->rows, work->holds, count);
    return err;
}
