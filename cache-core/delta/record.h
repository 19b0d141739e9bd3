/* The records of the two logs, and the fingerprints by which they know a block's versions.
 * docs/raid-format.md has the format. Decoding trusts nothing, and fails with -ENODATA.
 */
#pragma once

#include "redundancy/raid/keeper.h"

#define NO_POSITION UINT64_MAX
#define DELTA_RECORD_MAX_BYTES (BLOCK_BYTES + 64)
#define MARK_RECORD_BYTES 11

enum record_type {
    RECORD_DELTA = 1, /* a block is about to be written without parity */
    RECORD_BEGUN,     /* rows are about to be updated; their deltas are void */
    RECORD_DONE,      /* rows have current parity; their deltas are void */
    RECORD_VOID,      /* so are those of the region that begins at this row */
    RECORD_IMAGE,     /* cells of a row are about to get these contents */
};

struct fingerprint {
    uint64_t block;
    uint32_t sectors[SECTORS_PER_BLOCK];
};

struct fingerprint fingerprint_of(const uint8_t *block);

struct delta_record {
    uint64_t block;
    uint64_t base_hash; /* of the version that parity reflects */
    uint64_t previous;  /* the position of the delta that this one replaces, or NO_POSITION */
    uint32_t sector_hashes[SECTORS_PER_BLOCK]; /* of the new version */
};

/* The delta is compressed, unless that gains nothing or `plain` is set. Returns the size. */
size_t delta_record_encode(const struct delta_record *record, const uint8_t *delta, bool plain,
                           uint8_t *bytes);
/* `delta` may be NULL. */
int delta_record_decode(const uint8_t *bytes, size_t size_bytes, struct delta_record *record,
                        uint8_t *delta);
void delta_record_set_previous(uint8_t *bytes, uint64_t previous);

struct mark_record {
    enum record_type type;
    uint64_t first_row;
    mask_t rows;
};

void mark_record_encode(const struct mark_record *record, uint8_t bytes[MARK_RECORD_BYTES]);
int mark_record_decode(const uint8_t *bytes, size_t size_bytes, struct mark_record *record);

struct image_record {
    uint64_t row;
    mask_t columns;
    uint64_t voids_before; /* the row's deltas before this position */
    uint8_t *cells[RAID_MAX_MEMBERS];
};

size_t image_record_encode(const struct image_record *record, uint8_t *bytes);
/* `blocks` has room for a block of every column. */
int image_record_decode(const uint8_t *bytes, size_t size_bytes, struct image_record *record,
                        uint8_t *blocks);
