#include "redundancy/salvage.h"

#include <errno.h>

#include "common/scratch.h"
#include "redundancy/erasure.h"

enum {
    MAX_COLUMNS = MAX_STRIPS + MAX_PARITY,
    /* Decoded at a time, so that the columns stay in the processor's cache. */
    SLICE_ROWS = 64,
};

/* Reads the same rows from up to `limit` of the other chunks. Returns those that it got, and adds
 * the members that gave errors to `silent`. */
static uint32_t read_columns(struct array *array, const struct layout *layout, uint32_t strip,
                             uint32_t first_row, uint32_t rows, uint8_t *const *buffers,
                             uint32_t limit, member_set *silent)
{
    struct array_io ios[MAX_COLUMNS];
    uint32_t columns[MAX_COLUMNS];
    uint32_t count = 0;
    uint32_t got = 0;

    for (uint32_t column = 0; column < layout->strips + layout->parity && count < limit; column++) {
        chunk_ref chunk = NO_CHUNK;
        if (column >= layout->strips)
            chunk = layout->parity_chunks[column - layout->strips];
        else if (column != strip && layout->copies[column])
            chunk = layout->chunks[0][column];
        if (chunk == NO_CHUNK || !(array_sources(array) & member_bit(chunk_member(chunk))))
            continue;
        ios[count] = array_chunk_io(array, DEVICE_OP_READ, chunk, first_row, rows, buffers[column]);
        columns[count++] = column;
    }
    if (count < layout->strips)
        return 0;

    array_run(array, ios, count);
    for (uint32_t i = 0; i < count; i++) {
        if (ios[i].result) {
            array_blame(array, ios[i].member, false);
            *silent |= member_bit(ios[i].member);
        } else {
            got |= 1U << columns[i];
        }
    }
    return got;
}

static void spread(uint8_t *memory, size_t size_bytes, uint32_t count, uint8_t **buffers)
{
    for (uint32_t i = 0; i < count; i++)
        buffers[i] = memory + i * size_bytes;
}

int salvage_rows(struct array *array, const struct layout *layout, uint32_t strip,
                 uint32_t first_row, uint32_t rows, uint8_t *out)
{
    uint32_t columns = layout->strips + layout->parity;
    size_t column_bytes = min_u32(rows, SLICE_ROWS) * BLOCK_BYTES;
    uint8_t *buffers[MAX_COLUMNS];

    if (!layout->parity)
        return -EIO;
    SCRATCH_SCOPE(memory, columns * column_bytes);
    if (!memory.bytes)
        return -ENOMEM;
    spread(memory.bytes, column_bytes, columns, buffers);

    for (uint32_t done = 0; done < rows; done += SLICE_ROWS) {
        uint32_t count = min_u32(rows - done, SLICE_ROWS);
        member_set silent = 0;
        uint32_t got = read_columns(array, layout, strip, first_row + done, count, buffers,
                                    layout->strips, &silent);
        if (__builtin_popcount(got) < layout->strips)
            return -EIO;
        erasure_decode(layout->strips, got, buffers, strip, out + done * BLOCK_BYTES,
                       count * BLOCK_BYTES);
    }
    return 0;
}

/* Any of the other chunks may be wrong too, so every choice among them gets a try. */
static int try_parity(struct salvage *salvage, uint8_t *stored)
{
    const struct layout *layout = salvage->layout;
    uint8_t *buffers[MAX_COLUMNS];
    SCRATCH_SCOPE(memory, MAX_COLUMNS * BLOCK_BYTES);
    if (!memory.bytes)
        return -ENOMEM;
    spread(memory.bytes, BLOCK_BYTES, MAX_COLUMNS, buffers);

    uint32_t got = read_columns(salvage->array, layout, salvage->strip, salvage->row, 1, buffers,
                                MAX_COLUMNS, &salvage->silent);
    for (uint32_t sources = 1; sources <= got; sources++) {
        if ((sources & ~got) || __builtin_popcount(sources) != layout->strips)
            continue;
        erasure_decode(layout->strips, sources, buffers, salvage->strip, stored, BLOCK_BYTES);
        if (salvage->verify(salvage->context, stored))
            return 0;
    }
    return -EIO;
}

static int transfer(const struct salvage *salvage, enum device_op op, uint32_t member,
                    uint8_t *stored)
{
    chunk_ref chunk = layout_copy_on(salvage->layout, salvage->strip, member);
    struct array_io io = array_chunk_io(salvage->array, op, chunk, salvage->row, 1, stored);
    array_run(salvage->array, &io, 1);
    return io.result;
}

static int try_copies(struct salvage *salvage, uint8_t *stored)
{
    for (;;) {
        member_set untried = layout_strip_members(salvage->layout, salvage->strip) &
                             array_sources(salvage->array) & ~salvage->failed;
        if (!untried)
            return -EIO;

        uint32_t member = array_pick_reader(salvage->array, untried);
        int err = transfer(salvage, DEVICE_OP_READ, member, stored);
        if (!err && salvage->verify(salvage->context, stored))
            return 0;
        salvage->failed |= member_bit(member);
        salvage->silent |= err ? member_bit(member) : 0;
        if (err || !(salvage->blameless & member_bit(member)))
            array_blame(salvage->array, member, !err);
    }
}

static void repair_copies(struct salvage *salvage, uint8_t *stored)
{
    SCRATCH_SCOPE(again, BLOCK_BYTES);

    EACH_MEMBER (member, salvage->failed & array_readable(salvage->array)) {
        if (!again.bytes || transfer(salvage, DEVICE_OP_WRITE, member, stored))
            continue;
        if (transfer(salvage, DEVICE_OP_READ, member, again.bytes) ||
            memcmp(again.bytes, stored, BLOCK_BYTES) != 0)
            array_blame_repair(salvage->array, member);
        else
            salvage->repaired_copies++;
    }
}

int salvage_block(struct salvage *salvage, uint8_t *stored)
{
    int err = try_copies(salvage, stored);
    if (err && salvage->layout->parity) {
        err = try_parity(salvage, stored);
        salvage->from_parity = !err;
    }
    if (!err && salvage->failed && !salvage->no_repair && !array_shape(salvage->array)->read_only)
        repair_copies(salvage, stored);
    return err;
}
