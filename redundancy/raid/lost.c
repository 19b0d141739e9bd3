#include "redundancy/raid/lost.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "redundancy/raid/poison.h"
#include "redundancy/raid/repair.h"
#include "redundancy/raid/write.h"

static mask_t lost_sectors(const struct band *band, uint32_t row, uint32_t column)
{
    return poisoned_sectors(band->raid->salt, band_block(band, row, column),
                            band_cell(band, row, column));
}

struct lost_count lost_in_band(const struct band *band)
{
    struct lost_count count = {0};

    for (uint32_t row = 0; row < band->change.row_count; row++) {
        MASK_EACH (column, band->rows[row].known & layout_data_columns(&band->raid->layout)) {
            mask_t sectors = lost_sectors(band, row, column);
            count.blocks += sectors != 0;
            count.sectors += mask_count(sectors);
        }
    }
    return count;
}

void lost_announce(const struct band *band)
{
    struct raid *raid = band->raid;
    uint32_t index = layout_region(&raid->layout, band->change.first_row);
    struct region *region = &raid->regions[index];

    if (!band->lost_blocks)
        return;
    LOCK_SCOPE(&raid->mutex);
    if (!region->damaged)
        require_header(raid);
    region->damaged = true;
    region->counted = false;
    region->lost_sectors += band->lost_blocks * SECTORS_PER_BLOCK;
    if (raid->census.region == index)
        raid->census.active = false;
    if (log_limit_allows(&raid->loss_limit, runtime_now_ns(raid->runtime)))
        log_event(LOG_LEVEL_ERROR, "data-lost",
                  "the RAID has blocks that it can neither read nor prove from parity; they give "
                  "EIO until they are written again; see larder lost");
}

void lost_heal(const struct band *band, uint64_t sectors)
{
    struct raid *raid = band->raid;
    uint32_t index = layout_region(&raid->layout, band->change.first_row);
    struct region_pass *census = &raid->census;

    if (!sectors)
        return;
    LOCK_SCOPE(&raid->mutex);
    raid->regions[index].lost_sectors = minus_u64(raid->regions[index].lost_sectors, sectors);
    if (census->region == index && band->change.first_row < census->next_row)
        census->lost_sectors = minus_u64(census->lost_sectors, sectors);
}

/* Reads a band whole, and makes known all that can be. The caller has locked its rows. */
static int examine(struct raid *raid, struct band *band, uint64_t first_row)
{
    uint32_t row_count = layout_band_rows(&raid->layout);
    int err = band_open(raid, band, first_row, row_count);
    if (!err)
        err = band_read_rows(band, mask_below(row_count));

    for (uint32_t row = 0; !err && row < row_count; row++) {
        err = band_recover(band, row, layout_data_columns(&raid->layout));
        err = err == -ENODATA ? 0 : err;
    }
    return err;
}

static bool choose_census_row(struct raid *raid, uint64_t *row)
{
    LOCK_SCOPE(&raid->mutex);
    struct region_pass *census = &raid->census;

    for (uint32_t i = 0; !census->active && i < layout_regions(&raid->layout); i++) {
        const struct region *region = &raid->regions[i];
        if (region->damaged && !region->counted && !region->unsynced)
            *census = (struct region_pass){true, i, layout_region_start(&raid->layout, i), 0};
    }
    *row = census->next_row;
    return census->active;
}

bool lost_census_step(struct raid *raid, int *err)
{
    struct region_pass *census = &raid->census;
    uint64_t row;
    if (!choose_census_row(raid, &row))
        return false;

    RANGE_SCOPE(rows, &raid->rows, row, row + layout_band_rows(&raid->layout));
    BAND_SCOPE(band);
    *err = examine(raid, &band, row);
    if (*err)
        return true;

    uint64_t sectors = lost_in_band(&band).sectors;
    LOCK_SCOPE(&raid->mutex);
    census->lost_sectors += sectors;
    census->next_row += band.change.row_count;
    if (census->active &&
        census->next_row == layout_region_start(&raid->layout, census->region + 1)) {
        raid->regions[census->region].lost_sectors = census->lost_sectors;
        raid->regions[census->region].counted = true;
        census->active = false;
    }
    return true;
}

/* The blocks that absent members hold in a region without trusted parity, to within a chunk or so.
 */
static uint64_t unproven_bytes(const struct raid *raid, uint32_t index)
{
    const struct raid_layout *layout = &raid->layout;
    uint64_t start = layout_region_start(layout, index);
    uint64_t end = layout_region_start(layout, index + 1);
    uint64_t cells = 0;

    for (uint32_t i = 0; raid->regions[index].unsynced && i < layout->members; i++)
        cells += member_holds_row(&raid->members[i], end - 1) ? 0 : end - start;
    return divide_up(cells * layout_data_count(layout), layout->members) * BLOCK_BYTES;
}

uint64_t lost_bytes(const struct raid *raid)
{
    uint64_t bytes = 0;

    for (uint32_t i = 0; i < layout_regions(&raid->layout); i++) {
        const struct region *region = &raid->regions[i];
        bool presumed = region->damaged && !region->counted;
        bytes += max_u64(region->lost_sectors, presumed) * SECTOR_BYTES + unproven_bytes(raid, i);
    }
    return bytes;
}

static bool may_have_losses(struct raid *raid, uint64_t row)
{
    LOCK_SCOPE(&raid->mutex);
    uint32_t index = layout_region(&raid->layout, row);
    bool needs_deltas = raid->keeper && raid->keeper->has_stale_rows(raid->keeper, index);

    return raid->regions[index].damaged ||
           (members_short(raid) && (raid->regions[index].unsynced || needs_deltas));
}

/* Fills in, for each of the band's blocks, its lost sectors. `sectors` is the stripe's, by block.
 */
static int survey_band(struct raid *raid, uint64_t first_row, uint8_t *sectors)
{
    const struct raid_layout *layout = &raid->layout;
    RANGE_SCOPE(rows, &raid->rows, first_row, first_row + layout_band_rows(layout));
    BAND_SCOPE(band);
    int err = raid->interrupted ? -ESHUTDOWN : examine(raid, &band, first_row);

    for (uint32_t row = 0; !err && row < band.change.row_count; row++) {
        MASK_EACH (column, layout_data_columns(layout)) {
            uint64_t place = column * layout->chunk_rows + (first_row + row) % layout->chunk_rows;
            bool known = band.rows[row].known & mask_of(column);
            sectors[place] = known ? (uint8_t)lost_sectors(&band, row, column) : UINT8_MAX;
        }
    }
    return err;
}

/* Joins lost sectors into ranges. */
struct lister {
    void (*visit)(void *context, uint64_t offset, uint64_t size_bytes);
    void *context;
    uint64_t offset;
    uint64_t size_bytes;
};

static void list_sector(struct lister *lister, uint64_t offset)
{
    if (lister->size_bytes && lister->offset + lister->size_bytes != offset) {
        lister->visit(lister->context, lister->offset, lister->size_bytes);
        lister->size_bytes = 0;
    }
    if (!lister->size_bytes)
        lister->offset = offset;
    lister->size_bytes += SECTOR_BYTES;
}

static int list_stripe(struct raid *raid, uint64_t first_row, struct lister *lister)
{
    const struct raid_layout *layout = &raid->layout;
    uint64_t first_block = layout_block(layout, (struct cell){first_row, 0});
    uint8_t sectors[RAID_MAX_MEMBERS * MIB / BLOCK_BYTES] = {0};

    for (uint32_t row = 0; row < layout->chunk_rows; row += layout_band_rows(layout)) {
        int err = survey_band(raid, first_row + row, sectors);
        if (err)
            return err;
    }
    for (uint64_t i = 0; i < raid->device.stripe_bytes / BLOCK_BYTES; i++) {
        MASK_EACH (sector, sectors[i])
            list_sector(lister, (first_block + i) * BLOCK_BYTES + sector * SECTOR_BYTES);
    }
    return 0;
}

int raid_list_lost(struct raid *raid,
                   void (*visit)(void *context, uint64_t offset, uint64_t size_bytes),
                   void *context)
{
    const struct raid_layout *layout = &raid->layout;
    struct lister lister = {visit, context, 0, 0};
    int err = 0;

    for (uint32_t i = 0; !err && i < layout_regions(layout); i++) {
        uint64_t row = layout_region_start(layout, i);
        uint64_t end = may_have_losses(raid, row) ? layout_region_start(layout, i + 1) : row;
        for (; !err && row < end; row += layout->chunk_rows)
            err = list_stripe(raid, row, &lister);
    }
    if (!err && lister.size_bytes)
        visit(context, lister.offset, lister.size_bytes);
    return err;
}

static int zero_lost_in_row(struct band *band, uint32_t row, uint64_t *healed_sectors)
{
    mask_t data = layout_data_columns(&band->raid->layout);
    int err = band_salvage(band, row, data);
    if (err)
        return err;

    mask_t zeroed = 0;
    MASK_EACH (column, data) {
        MASK_EACH (sector, lost_sectors(band, row, column)) {
            memset(band_cell(band, row, column) + sector * SECTOR_BYTES, 0, SECTOR_BYTES);
            zeroed |= mask_of(column);
            ++*healed_sectors;
        }
    }
    if (zeroed) {
        band->change.rows |= mask_of(row);
        band->change.columns[row] |= zeroed;
        band_encode(band, row);
    }
    return 0;
}

static int zero_lost_in_band(struct raid *raid, uint64_t first_row)
{
    RANGE_SCOPE(rows, &raid->rows, first_row, first_row + layout_band_rows(&raid->layout));
    BAND_SCOPE(band);
    uint64_t healed_sectors = 0;
    int err = raid->interrupted ? -ESHUTDOWN : examine(raid, &band, first_row);

    for (uint32_t row = 0; !err && row < band.change.row_count; row++)
        err = zero_lost_in_row(&band, row, &healed_sectors);
    if (!err)
        err = bands_commit(&band, 1);
    if (!err)
        lost_heal(&band, healed_sectors);
    return err;
}

static int accept_region(struct raid *raid, uint32_t index)
{
    const struct raid_layout *layout = &raid->layout;
    uint64_t row = layout_region_start(layout, index);

    if (!may_have_losses(raid, row))
        return 0;
    write_note_client(raid);
    int err = repair_resync_region(raid, index);
    for (; !err && row < layout_region_start(layout, index + 1); row += layout_band_rows(layout))
        err = zero_lost_in_band(raid, row);
    return err;
}

static int finish_census(struct raid *raid)
{
    TURN_SCOPE(turn, &raid->maintenance);
    int err = 0;
    while (!err && !raid->interrupted && lost_census_step(raid, &err))
        continue;
    return err;
}

int raid_accept_lost(struct raid *raid, struct error *error)
{
    int err = raid->device.read_only ? -EPERM : 0;

    for (uint32_t i = 0; !err && i < layout_regions(&raid->layout); i++)
        err = accept_region(raid, i);
    if (!err)
        err = finish_census(raid);
    if (!err)
        err = raid_lower_intents(raid);
    return err ? error_set(error, -err, "cannot zero the RAID's lost blocks: %s", strerror(-err))
               : 0;
}
