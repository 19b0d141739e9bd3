#include "redundancy/raid/band.h"

#include <errno.h>
#include <string.h>

#include "redundancy/raid/members.h"
#include "redundancy/raid/poison.h"

enum {
    /* Reads of one block, before it is held to be lost. */
    READ_ATTEMPTS = 6
};

static void take_bearings(struct raid *raid, struct band *band)
{
    LOCK_SCOPE(&raid->mutex);
    uint64_t first_row = band->change.first_row;
    const struct region *region = &raid->regions[layout_region(&raid->layout, first_row)];

    band->keeper = raid->keeper;
    band->trusted = !region->unsynced;
    band->damaged = region->damaged;
    for (uint32_t column = 0; column < raid->layout.members; column++) {
        uint32_t member = layout_member(&raid->layout, band_place(band, 0, column));
        if (!member_holds_row(&raid->members[member], first_row))
            band->absent |= mask_of(column);
    }
}

int band_open(struct raid *raid, struct band *band, uint64_t first_row, uint32_t row_count)
{
    *band = (struct band){.raid = raid, .change = {.first_row = first_row, .row_count = row_count}};
    int err = members_catch_up(raid, first_row, first_row + row_count);
    if (err)
        return err;

    band->memory = scratch_take(raid->layout.members * (row_count + 1) * BLOCK_BYTES);
    band->change.cells = band->memory.bytes;
    if (!band->memory.bytes)
        return -ENOMEM;

    take_bearings(raid, band);
    if (band->keeper) {
        mask_t stale[BAND_MAX_ROWS];
        band->keeper->stale_columns(band->keeper, first_row, row_count, stale);
        for (uint32_t row = 0; row < row_count; row++)
            band->rows[row].stale = stale[row];
    }
    return 0;
}

void band_close(struct band *band)
{
    if (band->memory.bytes)
        scratch_give_back(&band->memory);
}

void band_row(const struct band *band, uint32_t row, uint8_t *cells[RAID_MAX_MEMBERS])
{
    for (uint32_t column = 0; column < band->raid->layout.members; column++)
        cells[column] = band_cell(band, row, column);
}

/* Requests for runs of cells. */

struct batch {
    struct scratch memory;
    struct member_request *requests;
    size_t count;
};

static void batch_free(struct batch *batch)
{
    scratch_give_back(&batch->memory);
}

static struct batch batch_for(const struct band *bands, size_t count)
{
    size_t runs = count * bands->raid->layout.members * BAND_MAX_ROWS / 2;
    struct scratch memory = scratch_take(runs * sizeof(struct member_request));
    return (struct batch){memory, (struct member_request *)memory.bytes, 0};
}

#define BATCH_SCOPE(name, bands, count)                                                            \
    struct batch name __attribute__((cleanup(batch_free))) = batch_for(bands, count)

static struct member_request request_for(const struct band *band, uint32_t row, uint32_t column,
                                         uint32_t row_count)
{
    const struct raid_layout *layout = &band->raid->layout;
    struct cell cell = band_place(band, row, column);
    return (struct member_request){layout_member(layout, cell), band_cell(band, row, column),
                                   row_count * BLOCK_BYTES, layout_member_offset(layout, cell.row),
                                   0};
}

/* Covers `rows`, and any gap between two of them that lies in `bridge`: on a disk, one longer
 * request costs less than two. */
static void add_runs(struct batch *batch, const struct band *band, uint32_t column, mask_t rows,
                     mask_t bridge)
{
    while (rows) {
        uint32_t first = (uint32_t)__builtin_ctz(rows);
        uint32_t reach = first + (uint32_t)__builtin_ctz(~((rows | bridge) >> first));
        uint32_t end = 32 - (uint32_t)__builtin_clz(rows & mask_below(reach));

        batch->requests[batch->count++] = request_for(band, first, column, end - first);
        rows &= ~mask_below(end);
    }
}

static void add_reads(struct batch *batch, const struct band *band)
{
    MASK_EACH (column, mask_below(band->raid->layout.members) & ~band->absent) {
        mask_t wanted = 0;
        mask_t untouched = 0;
        for (uint32_t row = 0; row < band->change.row_count; row++) {
            const struct row_state *state = &band->rows[row];
            mask_t touched = state->known | state->unreadable | band->change.columns[row];
            if (touched & mask_of(column))
                continue;
            untouched |= mask_of(row);
            wanted |= state->wanted & mask_of(column) ? mask_of(row) : 0;
        }
        add_runs(batch, band, column, wanted, untouched);
    }
}

static bool owns(const struct band *band, const struct member_request *request)
{
    return (uintptr_t)request->buffer - (uintptr_t)band->memory.bytes < band->memory.size_bytes;
}

static void note_read(struct band *band, const struct member_request *request, mask_t dead_members)
{
    size_t cell = (size_t)((uint8_t *)request->buffer - band->change.cells) / BLOCK_BYTES;
    mask_t column = mask_of((uint32_t)(cell / band->change.row_count));
    struct row_state *state = &band->rows[cell % band->change.row_count];

    band->dead |= dead_members & mask_of(request->member) ? column : 0;
    for (uint64_t left = request->size_bytes / BLOCK_BYTES; left; left--, state++) {
        if (request->result) {
            state->unreadable |= column;
        } else {
            state->unreadable &= ~column;
            state->read |= column;
            state->known |= column;
        }
    }
}

static void run_reads(struct band *band, struct member_request *requests, size_t count)
{
    mask_t failed = members_run(band->raid, DEVICE_OP_READ, requests, count);
    mask_t dead = 0;

    if (failed) {
        dead = members_drop_hung(band->raid, requests, count);
        dead |= members_probe(band->raid, failed & ~dead);
    }

    for (size_t i = 0; i < count; i++) {
        while (!owns(band, &requests[i]))
            band++;
        note_read(band, &requests[i], dead);
    }
}

int bands_read(struct band *bands, size_t count)
{
    BATCH_SCOPE(batch, bands, count);
    if (!batch.requests)
        return -ENOMEM;

    for (size_t i = 0; i < count; i++)
        add_reads(&batch, &bands[i]);
    run_reads(bands, batch.requests, batch.count);
    return 0;
}

/* A request fails whole for one bad sector, so its cells get another chance alone. */
static void read_again(struct band *band, uint32_t row)
{
    struct member_request requests[RAID_MAX_MEMBERS];
    size_t count = 0;

    MASK_EACH (column, band->rows[row].unreadable & ~band->dead)
        requests[count++] = request_for(band, row, column, 1);
    run_reads(band, requests, count);
}

int band_read_rows(struct band *band, mask_t rows)
{
    MASK_EACH (row, rows)
        band->rows[row].wanted = mask_below(band->raid->layout.members);
    return bands_read(band, 1);
}

static void add_writes(struct batch *batch, const struct band *band)
{
    MASK_EACH (column, mask_below(band->raid->layout.members) & ~band->absent) {
        mask_t changed = 0;
        mask_t read = 0;
        for (uint32_t row = 0; row < band->change.row_count; row++) {
            changed |= band->change.columns[row] & mask_of(column) ? mask_of(row) : 0;
            read |= band->rows[row].read & mask_of(column) ? mask_of(row) : 0;
        }
        add_runs(batch, band, column, changed, read);
    }
}

/* The change may be logged already, and its deltas are about to go, so it has to be made. */
static int write_without_memory(const struct band *bands, size_t count)
{
    struct member_request requests[RAID_MAX_MEMBERS * BAND_MAX_ROWS / 2];
    int first_err = 0;

    for (size_t i = 0; i < count; i++) {
        struct batch batch = {.requests = requests};
        add_writes(&batch, &bands[i]);
        int err = members_write(bands->raid, requests, batch.count);
        first_err = first_err ? first_err : err;
    }
    return first_err;
}

int bands_write(struct band *bands, size_t count)
{
    BATCH_SCOPE(batch, bands, count);
    if (!batch.requests)
        return write_without_memory(bands, count);

    for (size_t i = 0; i < count; i++)
        add_writes(&batch, &bands[i]);
    return members_write(bands->raid, batch.requests, batch.count);
}

/* Working cells out */

/* Decodes the row as parity has it, and then applies the deltas of the cells that were missing. */
static int reconstruct(struct band *band, uint32_t row)
{
    const struct raid_layout *layout = &band->raid->layout;
    struct row_state *state = &band->rows[row];
    mask_t missing = layout_data_columns(layout) & ~state->known;
    uint8_t *cells[RAID_MAX_MEMBERS];

    if (!missing)
        return 0;
    if (!band->trusted || mask_count(state->known) < layout_data_count(layout))
        return -ENODATA;

    band_row(band, row, cells);
    MASK_EACH (column, state->stale) {
        uint8_t *delta = band_spare(band, column);
        int err = band->keeper->read_delta(band->keeper, band_place(band, row, column), delta);
        if (err)
            return err;
        if (state->known & mask_of(column)) {
            xor_block(delta, cells[column]);
            cells[column] = delta;
        }
    }
    parity_decode(&band->raid->code, cells, state->known);
    MASK_EACH (column, state->stale & missing)
        xor_block(cells[column], band_spare(band, column));

    state->known |= missing;
    band->raid->reconstructed_blocks += mask_count(missing);
    return 0;
}

int band_recover(struct band *band, uint32_t row, mask_t needed)
{
    const struct row_state *state = &band->rows[row];
    int err = reconstruct(band, row);

    for (int i = 0; i < READ_ATTEMPTS && err == -ENODATA && state->unreadable & ~band->dead; i++) {
        read_again(band, row);
        err = reconstruct(band, row);
    }
    if (!(needed & ~state->known))
        return 0;
    return err == -ENODATA && state->unreadable & band->dead ? -EIO : err;
}

int band_salvage(struct band *band, uint32_t row, mask_t needed)
{
    struct row_state *state = &band->rows[row];
    int err = band_recover(band, row, needed);
    if (err && err != -ENODATA)
        return err;

    mask_t missing = layout_data_columns(&band->raid->layout) & ~state->known;
    MASK_EACH (column, missing & ~needed)
        memset(band_cell(band, row, column), 0, BLOCK_BYTES);
    MASK_EACH (column, missing & needed)
        poison_block(band->raid->salt, band_block(band, row, column), band_cell(band, row, column));

    band->lost_blocks += mask_count(missing & needed);
    state->known |= missing;
    band->change.columns[row] |= missing | (state->unreadable & state->known);
    return 0;
}

mask_t band_encode(struct band *band, uint32_t row)
{
    mask_t parities = layout_parity_columns(&band->raid->layout);
    struct row_state *state = &band->rows[row];
    uint8_t *cells[RAID_MAX_MEMBERS];
    mask_t wrong = 0;

    band_row(band, row, cells);
    MASK_EACH (column, parities & state->read)
        cells[column] = band_spare(band, column);
    parity_encode(&band->raid->code, cells);

    MASK_EACH (column, parities & state->read) {
        if (memcmp(band_cell(band, row, column), cells[column], BLOCK_BYTES) != 0) {
            memcpy(band_cell(band, row, column), cells[column], BLOCK_BYTES);
            wrong |= mask_of(column);
        }
    }
    band->change.columns[row] |= wrong | (parities & ~state->read & ~band->absent);
    return wrong;
}
