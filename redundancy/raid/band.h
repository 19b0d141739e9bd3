/* A working copy of some rows of one band: what has been read, worked out and changed.
 *
 * Data cells always hold a block's present contents. Parity cells hold what is on the member, which
 * in a stale row reflects older data. The caller keeps the rows locked from open to close.
 */
#pragma once

#include "common/scratch.h"
#include "redundancy/raid/state.h"

/* Sets of columns. */
struct row_state {
    mask_t wanted;     /* to be read */
    mask_t read;       /* known, and as on the member unless changed */
    mask_t unreadable; /* on a member that is in use */
    mask_t known;      /* read or reconstructed */
    mask_t stale;      /* written since parity was */
};

struct band {
    struct raid *raid;
    struct keeper *keeper;
    struct band_change change;
    struct row_state rows[BAND_MAX_ROWS];
    mask_t absent; /* columns whose member does not hold these rows */
    mask_t dead;   /* columns whose member answers no read, but may come back */
    bool trusted;
    bool damaged;
    uint32_t lost_blocks; /* given up here */
    struct scratch memory;
};

int band_open(struct raid *raid, struct band *band, uint64_t first_row, uint32_t row_count);
void band_close(struct band *band);

#define BAND_SCOPE(name) struct band name __attribute__((cleanup(band_close))) = {0}

static inline uint8_t *band_cell(const struct band *band, uint32_t row, uint32_t column)
{
    return change_cell(&band->change, row, column);
}

/* A block of working memory for each column. */
static inline uint8_t *band_spare(const struct band *band, uint32_t column)
{
    return change_cell(&band->change, column, band->raid->layout.members);
}

static inline struct cell band_place(const struct band *band, uint32_t row, uint32_t column)
{
    return (struct cell){band->change.first_row + row, column};
}

static inline uint64_t band_block(const struct band *band, uint32_t row, uint32_t column)
{
    return layout_block(&band->raid->layout, band_place(band, row, column));
}

/* Points `cells` at the row's. */
void band_row(const struct band *band, uint32_t row, uint8_t *cells[RAID_MAX_MEMBERS]);

/* Reads the wanted cells of all the bands at once. */
int bands_read(struct band *bands, size_t count);

/* Reads all the cells of these rows. */
int band_read_rows(struct band *band, mask_t rows);

/* Makes the data cells of a fully read row known. Fails with -ENODATA if one that is `needed` is
 * lost, and with another error if it is only out of reach for now. */
int band_recover(struct band *band, uint32_t row, mask_t needed);

/* As band_recover(), but marks what is lost as such, and leaves every data cell known. */
int band_salvage(struct band *band, uint32_t row, mask_t needed);

/* Computes the row's parity from its data cells. Returns the parity columns that were read and
 * turned out different. */
mask_t band_encode(struct band *band, uint32_t row);

/* Writes the changed cells as they are, for changes that a crash cannot do harm to. */
int bands_write(struct band *bands, size_t count);

/* Writes the changed cells as an update: with intents raised, and logged where that is due. */
int bands_commit(struct band *bands, size_t count);
