#include "redundancy/erasure.h"

#include <assert.h>
#include <isa-l/erasure_code.h>
#include <string.h>

enum {
    MAX_BUFFERS = ERASURE_MAX_DATA + ERASURE_MAX_PARITY,
    TABLE_BYTES = 32, /* what ISA-L expands each coefficient into */
};

void erasure_encode(uint32_t data, uint32_t parity, uint8_t *const *buffers, size_t size_bytes)
{
    uint8_t matrix[MAX_BUFFERS * ERASURE_MAX_DATA];
    uint8_t tables[ERASURE_MAX_DATA * ERASURE_MAX_PARITY * TABLE_BYTES];

    gf_gen_cauchy1_matrix(matrix, (int)(data + parity), (int)data);
    ec_init_tables((int)data, (int)parity, matrix + (size_t)data * data, tables);
    ec_encode_data((int)size_bytes, (int)data, (int)parity, tables, (uint8_t **)buffers,
                   (uint8_t **)buffers + data);
}

void erasure_decode(uint32_t data, uint32_t sources, uint8_t *const *buffers, uint32_t wanted,
                    uint8_t *out, size_t size_bytes)
{
    uint8_t matrix[MAX_BUFFERS * ERASURE_MAX_DATA];
    uint8_t chosen[ERASURE_MAX_DATA * ERASURE_MAX_DATA];
    uint8_t inverse[ERASURE_MAX_DATA * ERASURE_MAX_DATA];
    uint8_t tables[ERASURE_MAX_DATA * TABLE_BYTES];
    uint8_t *inputs[ERASURE_MAX_DATA];
    size_t count = 0;

    assert((uint32_t)__builtin_popcount(sources) == data);
    gf_gen_cauchy1_matrix(matrix, (int)(data + ERASURE_MAX_PARITY), (int)data);
    for (size_t row = 0; sources >> row; row++) {
        if (sources >> row & 1) {
            memcpy(chosen + count * data, matrix + row * data, data);
            inputs[count++] = buffers[row];
        }
    }
    /* Any `data` rows of a Cauchy code are independent, so this cannot fail. */
    gf_invert_matrix(chosen, inverse, (int)data);
    ec_init_tables((int)data, 1, inverse + (size_t)wanted * data, tables);
    ec_encode_data((int)size_bytes, (int)data, 1, tables, inputs, &out);
}
