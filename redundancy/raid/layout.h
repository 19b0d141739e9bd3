/* Where a RAID's blocks lie.
 *
 * A row is the block at one offset of every member, and is the unit of parity. Its columns are the
 * data blocks in the order of their addresses, then P, then Q. A stripe is a chunk's worth of rows;
 * from each stripe to the next, every column moves one member to the left. A band is up to 16 rows
 * of one stripe, and is the unit of work. A region is a run of stripes that share a write intent.
 */
#pragma once

#include <stdbool.h>

#include "common/units.h"

enum {
    BAND_MAX_ROWS = 16,
    MAX_REGIONS = 1024,
    HEADER_SLOTS = 2,
};

#define HEADER_SLOT_SPACING_BYTES (32 * KIB)
#define MEMBER_JOURNAL_OFFSET (64 * KIB)

/* A set of columns, of members or of a band's rows: one bit each. */
typedef uint32_t mask_t;

#define MASK_EACH(index, mask)                                                                     \
    for (uint32_t rest_##index = (mask), index = 0;                                                \
         rest_##index && ((index) = (uint32_t)__builtin_ctz(rest_##index), true);                  \
         rest_##index &= rest_##index - 1)

static inline mask_t mask_of(uint32_t index)
{
    return (mask_t)1 << index;
}

static inline mask_t mask_below(uint32_t count)
{
    return mask_of(count) - 1;
}

static inline uint32_t mask_count(mask_t mask)
{
    return (uint32_t)__builtin_popcount(mask);
}

struct raid_layout {
    uint32_t members;
    uint32_t parities;
    uint32_t chunk_rows;
    uint64_t rows;
    uint64_t region_rows;
    uint64_t data_offset; /* on each member; the headers and the journal come before */
};

/* One block of one member. */
struct cell {
    uint64_t row;
    uint32_t column;
};

static inline uint32_t layout_data_count(const struct raid_layout *layout)
{
    return layout->members - layout->parities;
}

static inline mask_t layout_data_columns(const struct raid_layout *layout)
{
    return mask_below(layout_data_count(layout));
}

static inline mask_t layout_parity_columns(const struct raid_layout *layout)
{
    return mask_below(layout->members) & ~layout_data_columns(layout);
}

static inline uint32_t layout_band_rows(const struct raid_layout *layout)
{
    return min_u32(layout->chunk_rows, BAND_MAX_ROWS);
}

static inline uint32_t layout_regions(const struct raid_layout *layout)
{
    return (uint32_t)divide_up(layout->rows, layout->region_rows);
}

static inline uint32_t layout_region(const struct raid_layout *layout, uint64_t row)
{
    return (uint32_t)(row / layout->region_rows);
}

static inline uint64_t layout_region_start(const struct raid_layout *layout, uint32_t region)
{
    return min_u64(region * layout->region_rows, layout->rows);
}

static inline uint32_t layout_member(const struct raid_layout *layout, struct cell cell)
{
    uint32_t turn = (uint32_t)(cell.row / layout->chunk_rows % layout->members);
    return (cell.column + layout->members - turn) % layout->members;
}

static inline uint64_t layout_member_offset(const struct raid_layout *layout, uint64_t row)
{
    return layout->data_offset + row * BLOCK_BYTES;
}

static inline struct cell layout_cell(const struct raid_layout *layout, uint64_t block)
{
    uint64_t chunk = block / layout->chunk_rows;
    uint64_t stripe = chunk / layout_data_count(layout);
    return (struct cell){stripe * layout->chunk_rows + block % layout->chunk_rows,
                         (uint32_t)(chunk % layout_data_count(layout))};
}

/* The RAID's block in a data cell. */
static inline uint64_t layout_block(const struct raid_layout *layout, struct cell cell)
{
    uint64_t chunk = cell.row / layout->chunk_rows * layout_data_count(layout) + cell.column;
    return chunk * layout->chunk_rows + cell.row % layout->chunk_rows;
}

/* The least room before the data: the headers, and a journal that takes a whole band. */
static inline uint64_t layout_least_data_offset(const struct raid_layout *layout)
{
    return MEMBER_JOURNAL_OFFSET + (1 + layout->members * layout_band_rows(layout)) * BLOCK_BYTES;
}
