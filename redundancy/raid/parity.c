#include "redundancy/raid/parity.h"

#include <assert.h>
#include <isa-l/erasure_code.h>
#include <string.h>

void parity_init(struct parity_code *code, const struct raid_layout *layout)
{
    uint32_t k = layout_data_count(layout);
    uint8_t power = 1;

    code->data_count = k;
    code->parity_count = layout->parities;
    for (uint32_t column = 0; column < k; column++) {
        code->weights[column] = 1;
        code->weights[k + column] = power;
        power = gf_mul(power, 2);
    }
    ec_init_tables((int)k, (int)code->parity_count, code->weights, code->tables);
}

void parity_encode(const struct parity_code *code, uint8_t **row)
{
    ec_encode_data(BLOCK_BYTES, (int)code->data_count, (int)code->parity_count,
                   (uint8_t *)code->tables, row, row + code->data_count);
}

void parity_add(const struct parity_code *code, uint8_t **row, uint32_t column,
                const uint8_t *block)
{
    ec_encode_data_update(BLOCK_BYTES, (int)code->data_count, (int)code->parity_count, (int)column,
                          (uint8_t *)code->tables, (uint8_t *)block, row + code->data_count);
}

void parity_decode(const struct parity_code *code, uint8_t **row, mask_t known)
{
    size_t k = code->data_count;
    uint8_t matrix[RAID_MAX_MEMBERS * RAID_MAX_MEMBERS] = {0};
    uint8_t *sources[RAID_MAX_MEMBERS];
    size_t source_count = 0;

    MASK_EACH (column, known) {
        if (source_count == k)
            break;
        if (column < k)
            matrix[source_count * k + column] = 1;
        else
            memcpy(&matrix[source_count * k], &code->weights[(column - k) * k], k);
        sources[source_count++] = row[column];
    }

    uint8_t inverse[sizeof(matrix)];
    int singular = gf_invert_matrix(matrix, inverse, (int)k);
    assert(!singular);
    (void)singular;

    uint8_t weights[sizeof(code->weights)];
    uint8_t tables[sizeof(code->tables)];
    uint8_t *targets[RAID_MAX_PARITY];
    size_t target_count = 0;

    MASK_EACH (column, mask_below(code->data_count) & ~known) {
        memcpy(&weights[target_count * k], &inverse[column * k], k);
        targets[target_count++] = row[column];
    }
    ec_init_tables((int)k, (int)target_count, weights, tables);
    ec_encode_data(BLOCK_BYTES, (int)k, (int)target_count, tables, sources, targets);
}

void xor_block(uint8_t *restrict target, const uint8_t *restrict source)
{
    for (size_t i = 0; i < BLOCK_BYTES; i++)
        target[i] ^= source[i];
}
