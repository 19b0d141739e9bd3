/* Reed-Solomon coding of equal buffers: `data` of them, followed by `parity` of them.
 *
 * The code is Cauchy, and parity buffer j is the same however many follow it.
 */
#pragma once

#include <stddef.h>
#include <stdint.h>

enum {
    ERASURE_MAX_DATA = 16,
    ERASURE_MAX_PARITY = 4,
};

/* Fills the parity buffers. */
void erasure_encode(uint32_t data, uint32_t parity, uint8_t *const *buffers, size_t size_bytes);

/* Computes data buffer `wanted` into `out` from the buffers in the mask `sources`, which names
 * exactly `data` of them. */
void erasure_decode(uint32_t data, uint32_t sources, uint8_t *const *buffers, uint32_t wanted,
                    uint8_t *out, size_t size_bytes);
