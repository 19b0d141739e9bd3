/* The arithmetic of one row: P is the sum of the data blocks, and Q weighs column i by 2^i, both in
 * GF(2^8). A row is an array of blocks, indexed by column. Calls are thread-safe.
 */
#pragma once

#include "redundancy/raid/layout.h"
#include "redundancy/raid/raid.h"

struct parity_code {
    uint32_t data_count;
    uint32_t parity_count;
    uint8_t weights[RAID_MAX_PARITY * RAID_MAX_MEMBERS];
    uint8_t tables[RAID_MAX_PARITY * RAID_MAX_MEMBERS * 32];
};

void parity_init(struct parity_code *code, const struct raid_layout *layout);

/* Computes the parity columns from the data columns. */
void parity_encode(const struct parity_code *code, uint8_t **row);

/* Adds a block's share to the parity columns, which is also how to take it out. */
void parity_add(const struct parity_code *code, uint8_t **row, uint32_t column,
                const uint8_t *block);

/* Computes the data columns that are not `known`. At least `data_count` columns must be. */
void parity_decode(const struct parity_code *code, uint8_t **row, mask_t known);

void xor_block(uint8_t *restrict target, const uint8_t *restrict source);
