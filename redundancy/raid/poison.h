/* A lost sector is overwritten with a pattern that depends on its address and on the RAID's salt.
 *
 * Parity covers the pattern like any data, so the loss outlasts rebuilds and restarts with no list
 * to keep, and ends exactly when the sector is written again.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

void poison_block(uint64_t salt, uint64_t block, uint8_t *bytes);

/* `sector` counts from the start of the RAID. */
bool is_poisoned(uint64_t salt, uint64_t sector, const uint8_t *bytes);

/* One bit for each of the block's sectors. */
uint32_t poisoned_sectors(uint64_t salt, uint64_t block, const uint8_t *bytes);
