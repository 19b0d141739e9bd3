/* The journal is a circle of 4 KiB pages at the same place on every member.
 *
 * A round's records fill whole pages, so no round shares a sector with another. Pages are numbered
 * for ever upward, and each names its log, its number and its round, so none can pass for another.
 */
#pragma once

#include "redundancy/array.h"

#define PAGE_PAYLOAD_BYTES (BLOCK_BYTES - 64)

/* The fields change under the cache's lock. */
struct journal {
    struct array *array;
    uint64_t pages;
    uint64_t log_id;
    uint64_t start_page; /* the oldest that a restart would read */
    uint64_t head_page;  /* the next to be written */
};

struct journal *journal_create(struct array *array);

/* What a round should hold at most, and what it may hold with the records that cannot wait. */
size_t journal_round_bytes(uint64_t journal_bytes);
size_t journal_round_limit_bytes(uint64_t journal_bytes);

static inline uint64_t journal_pages_for(size_t record_bytes)
{
    return max_u64(divide_up(record_bytes, PAGE_PAYLOAD_BYTES), 1);
}

struct page_header {
    uint64_t page;
    uint64_t round;
    uint16_t position; /* in its round */
    uint16_t count;    /* of pages in its round */
    uint16_t payload_bytes;
};

/* Makes a round's pages. */
void journal_encode_round(const struct journal *journal, uint64_t first_page, uint64_t round,
                          const uint8_t *records, size_t size_bytes, uint8_t *pages);
/* Returns the page's records, in `block` or in `room`, or NULL unless it is that page of this log.
 */
const uint8_t *journal_decode_page(const struct journal *journal, uint64_t page,
                                   const uint8_t *block, struct page_header *header, uint8_t *room);

/* Gives the one or two transfers for some pages, which may wrap round. Returns how many. */
size_t journal_ios(const struct journal *journal, uint32_t member, enum device_op op,
                   uint64_t first_page, uint64_t count, uint8_t *pages, struct array_io *ios);
