#include "cache-core/delta/record.h"

#include <errno.h>
#include <isa-l/crc64.h>
#include <lz4.h>

#include "cache-core/delta/log.h"
#include "common/bytes.h"
#include "common/checksum.h"

enum {
    PREVIOUS_AT = 1
};

struct fingerprint fingerprint_of(const uint8_t *block)
{
    struct fingerprint fingerprint = {0};

    for (size_t i = 0; i < SECTORS_PER_BLOCK; i++) {
        uint64_t crc = crc64_ecma_refl(0, block + i * SECTOR_BYTES, SECTOR_BYTES);
        fingerprint.sectors[i] = (uint32_t)hash_u64(crc);
        fingerprint.block = hash_u64(fingerprint.block + crc);
    }
    return fingerprint;
}

/* A packed block is its length, then LZ4; a length of a whole block means that it is plain. */
static void put_packed(struct encoder *out, const uint8_t *block, bool plain)
{
    char *room = (char *)out->at + sizeof(uint16_t);
    int length =
        plain ? 0 : LZ4_compress_default((const char *)block, room, BLOCK_BYTES, BLOCK_BYTES - 1);

    put_u16(out, length ? (uint16_t)length : BLOCK_BYTES);
    if (length)
        out->at += length;
    else
        put_bytes(out, block, BLOCK_BYTES);
}

static void get_packed(struct decoder *in, uint8_t *block)
{
    uint16_t length = get_u16(in);

    if (length == BLOCK_BYTES)
        get_bytes(in, block, BLOCK_BYTES);
    else if (length <= in->end - in->at && LZ4_decompress_safe((const char *)in->at, (char *)block,
                                                               length, BLOCK_BYTES) == BLOCK_BYTES)
        in->at += length;
    else
        in->overrun = true;
}

size_t delta_record_encode(const struct delta_record *record, const uint8_t *delta, bool plain,
                           uint8_t *bytes)
{
    struct encoder out = encoder_over(bytes, DELTA_RECORD_MAX_BYTES);

    put_u8(&out, RECORD_DELTA);
    put_u64(&out, record->previous);
    put_u64(&out, record->block);
    put_u64(&out, record->base_hash);
    for (size_t i = 0; i < SECTORS_PER_BLOCK; i++)
        put_u32(&out, record->sector_hashes[i]);
    put_packed(&out, delta, plain);
    return (size_t)(out.at - bytes);
}

int delta_record_decode(const uint8_t *bytes, size_t size_bytes, struct delta_record *record,
                        uint8_t *delta)
{
    struct decoder in = decoder_over(bytes, size_bytes);
    if (get_u8(&in) != RECORD_DELTA || size_bytes > DELTA_RECORD_MAX_BYTES)
        return -ENODATA;

    record->previous = get_u64(&in);
    record->block = get_u64(&in);
    record->base_hash = get_u64(&in);
    for (size_t i = 0; i < SECTORS_PER_BLOCK; i++)
        record->sector_hashes[i] = get_u32(&in);
    if (delta)
        get_packed(&in, delta);
    return in.overrun ? -ENODATA : 0;
}

void delta_record_set_previous(uint8_t *bytes, uint64_t previous)
{
    struct encoder out = encoder_over(bytes + PREVIOUS_AT, sizeof(previous));
    put_u64(&out, previous);
}

void mark_record_encode(const struct mark_record *record, uint8_t bytes[MARK_RECORD_BYTES])
{
    struct encoder out = encoder_over(bytes, MARK_RECORD_BYTES);
    put_u8(&out, (uint8_t)record->type);
    put_u64(&out, record->first_row);
    put_u16(&out, (uint16_t)record->rows);
}

int mark_record_decode(const uint8_t *bytes, size_t size_bytes, struct mark_record *record)
{
    struct decoder in = decoder_over(bytes, size_bytes);
    uint8_t type = get_u8(&in);

    record->type = (enum record_type)type;
    record->first_row = get_u64(&in);
    record->rows = get_u16(&in);
    return in.overrun || type < RECORD_BEGUN || type > RECORD_VOID ? -ENODATA : 0;
}

size_t image_record_encode(const struct image_record *record, uint8_t *bytes)
{
    struct encoder out = encoder_over(bytes, RECORD_MAX_BYTES);

    put_u8(&out, RECORD_IMAGE);
    put_u64(&out, record->row);
    put_u64(&out, record->voids_before);
    put_u16(&out, (uint16_t)record->columns);
    MASK_EACH (column, record->columns)
        put_packed(&out, record->cells[column], false);
    return (size_t)(out.at - bytes);
}

int image_record_decode(const uint8_t *bytes, size_t size_bytes, struct image_record *record,
                        uint8_t *blocks)
{
    struct decoder in = decoder_over(bytes, size_bytes);
    if (get_u8(&in) != RECORD_IMAGE)
        return -ENODATA;

    record->row = get_u64(&in);
    record->voids_before = get_u64(&in);
    record->columns = get_u16(&in);
    MASK_EACH (column, record->columns) {
        record->cells[column] = blocks + column * BLOCK_BYTES;
        get_packed(&in, record->cells[column]);
    }
    return in.overrun ? -ENODATA : 0;
}
