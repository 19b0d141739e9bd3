#include "redundancy/raid/read.h"

#include <errno.h>
#include <string.h>

#include "redundancy/raid/band.h"
#include "redundancy/raid/members.h"
#include "redundancy/raid/poison.h"
#include "redundancy/raid/regions.h"

enum {
    PIECES_AT_ONCE = 32
};

static void write_back(struct band *band)
{
    mask_t any = 0;

    for (uint32_t row = 0; row < band->change.row_count; row++) {
        band->change.columns[row] = band->rows[row].unreadable & band->rows[row].known;
        any |= band->change.columns[row];
    }
    /* The read has its data whether or not this works. */
    if (any && !band->raid->device.read_only)
        bands_write(band, 1);
}

/* Reads the hard way a piece that lies in one column of one band. */
static int recover_piece(struct raid *raid, const struct member_request *piece, uint64_t offset)
{
    struct cell first = layout_cell(&raid->layout, offset / BLOCK_BYTES);
    uint32_t row_count = (uint32_t)divide_up(offset % BLOCK_BYTES + piece->size_bytes, BLOCK_BYTES);
    RANGE_SCOPE(rows, &raid->rows, first.row, first.row + row_count);
    BAND_SCOPE(band);

    int err = band_open(raid, &band, first.row, row_count);
    if (!err)
        err = band_read_rows(&band, mask_below(row_count));
    for (uint32_t row = 0; !err && row < row_count; row++)
        err = band_recover(&band, row, mask_of(first.column));
    if (err)
        return err == -ENOMEM ? err : -EIO;

    memcpy(piece->buffer, band_cell(&band, 0, first.column) + offset % BLOCK_BYTES,
           piece->size_bytes);
    write_back(&band);
    return 0;
}

static struct member_request piece_at(const struct raid *raid, uint8_t *buffer, uint64_t size_bytes,
                                      uint64_t offset)
{
    const struct raid_layout *layout = &raid->layout;
    uint64_t band_bytes = layout_band_rows(layout) * BLOCK_BYTES;
    struct cell cell = layout_cell(layout, offset / BLOCK_BYTES);

    return (struct member_request){
        layout_member(layout, cell), buffer, min_u64(size_bytes, band_bytes - offset % band_bytes),
        layout_member_offset(layout, cell.row) + offset % BLOCK_BYTES, 0};
}

static int read_sectors(struct raid *raid, uint8_t *buffer, uint64_t size_bytes, uint64_t offset)
{
    struct member_request pieces[PIECES_AT_ONCE];

    for (uint64_t planned = 0; planned < size_bytes;) {
        size_t count = 0;
        for (; count < PIECES_AT_ONCE && planned < size_bytes; count++) {
            pieces[count] =
                piece_at(raid, buffer + planned, size_bytes - planned, offset + planned);
            planned += pieces[count].size_bytes;
        }
        if (members_run(raid, DEVICE_OP_READ, pieces, count))
            members_drop_hung(raid, pieces, count);

        for (const struct member_request *piece = pieces; piece < pieces + count; piece++) {
            if (!piece->result)
                continue;
            int err =
                recover_piece(raid, piece, offset + (size_t)((uint8_t *)piece->buffer - buffer));
            regions_shelter(raid);
            if (err)
                return err;
        }
    }
    for (uint64_t at = 0; at < size_bytes; at += SECTOR_BYTES) {
        if (is_poisoned(raid->salt, (offset + at) / SECTOR_BYTES, buffer + at))
            return -EIO;
    }
    return 0;
}

int read_range(struct raid *raid, void *buffer, uint64_t size_bytes, uint64_t offset)
{
    uint64_t start = round_down(offset, SECTOR_BYTES);
    uint64_t whole_bytes = round_up(offset + size_bytes, SECTOR_BYTES) - start;

    raid->client_requests++;
    if (whole_bytes == size_bytes)
        return read_sectors(raid, buffer, size_bytes, offset);

    /* Only a whole sector can be recognised as lost. */
    SCRATCH_SCOPE(sectors, whole_bytes);
    int err = sectors.bytes ? read_sectors(raid, sectors.bytes, whole_bytes, start) : -ENOMEM;
    if (!err)
        memcpy(buffer, sectors.bytes + (offset - start), size_bytes);
    return err;
}
