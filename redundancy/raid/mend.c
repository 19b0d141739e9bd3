#include "redundancy/raid/mend.h"

#include <inttypes.h>
#include <string.h>

#include "common/size.h"
#include "redundancy/raid/band.h"
#include "redundancy/raid/lost.h"
#include "redundancy/raid/sync.h"

enum {
    MAX_LOGGED_MISMATCHES = 1000
};

static bool parity_agrees(struct band *band, uint32_t row, uint32_t column)
{
    uint8_t *cells[RAID_MAX_MEMBERS];

    band_row(band, row, cells);
    MASK_EACH (parity, layout_parity_columns(&band->raid->layout))
        cells[parity] = band_spare(band, parity);
    parity_encode(&band->raid->code, cells);
    return memcmp(cells[column], band_cell(band, row, column), BLOCK_BYTES) == 0;
}

/* When both parities are off, RAID-6 can name one corrupt data block: the one whose reconstruction
 * from P satisfies Q. */
static bool correct_data(struct band *band, uint32_t row)
{
    const struct raid_layout *layout = &band->raid->layout;
    uint32_t p = layout_data_count(layout);
    uint32_t q = p + 1;
    uint8_t *cells[RAID_MAX_MEMBERS];

    if (layout->parities < 2 || band->rows[row].read != mask_below(layout->members) ||
        parity_agrees(band, row, p) || parity_agrees(band, row, q))
        return false;

    band_row(band, row, cells);
    MASK_EACH (suspect, layout_data_columns(layout)) {
        memcpy(band_spare(band, suspect), cells[suspect], BLOCK_BYTES);
        parity_decode(&band->raid->code, cells, mask_below(q) & ~mask_of(suspect));
        if (parity_agrees(band, row, q)) {
            band->change.columns[row] |= mask_of(suspect);
            return true;
        }
        memcpy(cells[suspect], band_spare(band, suspect), BLOCK_BYTES);
    }
    return false;
}

/* One wrong parity is itself to blame if the other agrees with a row that was read whole. */
static bool may_hide_corrupt_data(const struct band *band, uint32_t row, mask_t wrong)
{
    const struct raid_layout *layout = &band->raid->layout;
    return wrong == layout_parity_columns(layout) ||
           (wrong && band->rows[row].read != mask_below(layout->members));
}

/* Once parity matches the data, this line is the only trace of the damage. */
static void log_mismatch(const struct band *band, uint32_t row)
{
    struct raid *raid = band->raid;
    LOCK_SCOPE(&raid->mutex);

    if (raid->logged_mismatches == MAX_LOGGED_MISMATCHES)
        return;
    raid->logged_mismatches++;
    log_line(LOG_LEVEL_WARNING,
             "the RAID's parity differs from its data: one of the %u blocks that begin at byte "
             "%" PRIu64 " and lie %s apart may be corrupt",
             layout_data_count(&raid->layout), band_block(band, row, 0) * BLOCK_BYTES,
             size_format(raid->layout.chunk_rows * BLOCK_BYTES).text);
}

/* Rows go into `change.rows` only if their contents or their parity change. Other cells are merely
 * restored, which a crash cannot do harm to. */
static int mend_row(struct band *band, uint32_t row, struct mend_tally *tally)
{
    const struct row_state *state = &band->rows[row];
    uint32_t lost_before = band->lost_blocks;
    int err = band_salvage(band, row, layout_data_columns(&band->raid->layout));
    if (err)
        return err;

    bool lost = band->lost_blocks > lost_before;
    bool should_agree = band->trusted && !state->stale && !lost;
    bool corrected = should_agree && correct_data(band, row);
    mask_t wrong = band_encode(band, row);

    if (should_agree)
        tally->repaired_blocks += corrected + mask_count(wrong | state->unreadable);
    if (should_agree && may_hide_corrupt_data(band, row, wrong)) {
        tally->mismatched_rows++;
        log_mismatch(band, row);
    }
    if (wrong || corrected || lost || state->stale)
        band->change.rows |= mask_of(row);
    return 0;
}

static mask_t columns_to_rebuild(const struct band *band)
{
    struct raid *raid = band->raid;
    mask_t columns = 0;

    LOCK_SCOPE(&raid->mutex);
    MASK_EACH (column, band->absent) {
        const struct member *member =
            &raid->members[layout_member(&raid->layout, band_place(band, 0, column))];
        if (member->health == RAID_MEMBER_REBUILDING &&
            member->rebuilt_rows == band->change.first_row)
            columns |= mask_of(column);
    }
    return columns;
}

static void note_rebuilt(const struct band *band, mask_t columns)
{
    struct raid *raid = band->raid;

    LOCK_SCOPE(&raid->mutex);
    MASK_EACH (column, columns) {
        uint32_t member = layout_member(&raid->layout, band_place(band, 0, column));
        raid->members[member].rebuilt_rows += band->change.row_count;
    }
}

static int write_mended(struct band *band)
{
    mask_t rebuilt = columns_to_rebuild(band);

    band->absent &= ~rebuilt;
    for (uint32_t row = 0; row < band->change.row_count; row++)
        band->change.columns[row] |= rebuilt;

    int err = band->change.rows ? bands_commit(band, 1) : bands_write(band, 1);
    if (!err)
        note_rebuilt(band, rebuilt);
    return err;
}

int mend_band(struct raid *raid, uint64_t first_row, struct mend_tally *tally)
{
    uint32_t row_count = layout_band_rows(&raid->layout);
    RANGE_SCOPE(rows, &raid->rows, first_row, first_row + row_count);
    BAND_SCOPE(band);

    int err = band_open(raid, &band, first_row, row_count);
    if (!err)
        err = band_read_rows(&band, mask_below(row_count));
    for (uint32_t row = 0; !err && row < row_count; row++)
        err = mend_row(&band, row, tally);
    if (err)
        return err;

    tally->lost_blocks += lost_in_band(&band).blocks;
    return raid->device.read_only ? 0 : write_mended(&band);
}

int raid_resync_row(struct raid *raid, uint64_t row)
{
    RANGE_SCOPE(rows, &raid->rows, row, row + 1);
    BAND_SCOPE(band);
    struct mend_tally tally = {0};

    int err = band_open(raid, &band, row, 1);
    band.trusted = false;
    if (!err)
        err = band_read_rows(&band, mask_of(0));
    if (!err)
        err = mend_row(&band, 0, &tally);
    if (err)
        return err;

    /* No intent is raised: the keeper's log names the row until it has been flushed. */
    lost_announce(&band);
    err = sync_before_writing(raid);
    return err ? err : bands_write(&band, 1);
}
