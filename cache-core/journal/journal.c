#include "cache-core/journal/journal.h"

#include <stdlib.h>

#include "common/bytes.h"
#include "common/checksum.h"

#define FIELDS_OFFSET sizeof(uint32_t)
#define FIELDS_BYTES UINT64_C(32)
#define SEAL_OFFSET (FIELDS_OFFSET + FIELDS_BYTES)
#define PAYLOAD_OFFSET (BLOCK_BYTES - PAGE_PAYLOAD_BYTES)
/* Room for a new layout of every staged container. */
#define URGENT_BYTES (64 * KIB)

struct journal *journal_create(struct array *array)
{
    struct journal *journal = calloc(1, sizeof(*journal));
    if (journal)
        *journal = (struct journal){.array = array,
                                    .pages = array_shape(array)->journal_bytes / BLOCK_BYTES};
    return journal;
}

size_t journal_round_bytes(uint64_t journal_bytes)
{
    return min_u64(journal_bytes / BLOCK_BYTES / 16, 256) * PAGE_PAYLOAD_BYTES;
}

size_t journal_round_limit_bytes(uint64_t journal_bytes)
{
    return journal_round_bytes(journal_bytes) + URGENT_BYTES;
}

static uint32_t page_checksum(const struct journal *journal, const uint8_t *block)
{
    uint32_t seed =
        checksum_bytes(UINT32_MAX, &array_shape(journal->array)->uuid, sizeof(struct uuid));
    return checksum_bytes(seed, block + FIELDS_OFFSET, BLOCK_BYTES - FIELDS_OFFSET);
}

void journal_encode_round(const struct journal *journal, uint64_t first_page, uint64_t round,
                          const uint8_t *records, size_t size_bytes, uint8_t *pages)
{
    struct cipher *cipher = array_shape(journal->array)->cipher;
    uint64_t count = journal_pages_for(size_bytes);

    for (uint64_t position = 0; position < count; position++) {
        uint8_t *block = pages + position * BLOCK_BYTES;
        uint8_t *payload = block + PAYLOAD_OFFSET;
        size_t payload_bytes =
            min_u64(size_bytes - position * PAGE_PAYLOAD_BYTES, PAGE_PAYLOAD_BYTES);
        struct encoder out = encoder_over(block + FIELDS_OFFSET, FIELDS_BYTES);

        memset(block, 0, BLOCK_BYTES);
        put_u64(&out, journal->log_id);
        put_u64(&out, first_page + position);
        put_u64(&out, round);
        put_u16(&out, (uint16_t)position);
        put_u16(&out, (uint16_t)count);
        put_u16(&out, (uint16_t)payload_bytes);
        memcpy(payload, records + position * PAGE_PAYLOAD_BYTES, payload_bytes);
        if (cipher)
            cipher_seal(cipher, block + FIELDS_OFFSET, FIELDS_BYTES, payload, payload,
                        payload_bytes, (struct seal *)(block + SEAL_OFFSET));
        out = encoder_over(block, sizeof(uint32_t));
        put_u32(&out, page_checksum(journal, block));
    }
}

const uint8_t *journal_decode_page(const struct journal *journal, uint64_t page,
                                   const uint8_t *block, struct page_header *header, uint8_t *room)
{
    const struct cipher *cipher = array_shape(journal->array)->cipher;
    struct decoder in = decoder_over(block, SEAL_OFFSET);
    const uint8_t *payload = block + PAYLOAD_OFFSET;

    uint32_t checksum = get_u32(&in);
    uint64_t log_id = get_u64(&in);
    header->page = get_u64(&in);
    header->round = get_u64(&in);
    header->position = get_u16(&in);
    header->count = get_u16(&in);
    header->payload_bytes = get_u16(&in);

    if (log_id != journal->log_id || header->page != page ||
        checksum != page_checksum(journal, block) || header->position >= header->count ||
        header->payload_bytes > PAGE_PAYLOAD_BYTES || header->round >> 50)
        return NULL;
    if (cipher && !cipher_open(cipher, block + FIELDS_OFFSET, FIELDS_BYTES, payload, room,
                               header->payload_bytes, (const struct seal *)(block + SEAL_OFFSET)))
        return NULL;
    return cipher ? room : payload;
}

size_t journal_ios(const struct journal *journal, uint32_t member, enum device_op op,
                   uint64_t first_page, uint64_t count, uint8_t *pages, struct array_io *ios)
{
    uint64_t place = first_page % journal->pages;
    uint64_t before_end = min_u64(count, journal->pages - place);

    ios[0] = (struct array_io){
        member, op, pages, before_end * BLOCK_BYTES, JOURNAL_OFFSET + place * BLOCK_BYTES, 0};
    if (before_end == count)
        return 1;
    ios[1] = (struct array_io){
        member,         op, pages + before_end * BLOCK_BYTES, (count - before_end) * BLOCK_BYTES,
        JOURNAL_OFFSET, 0};
    return 2;
}
