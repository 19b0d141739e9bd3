/* The header of a log's page. docs/raid-format.md has the format. */
#pragma once

#include <stdint.h>

#include "common/units.h"

#define PAGE_HEADER_BYTES UINT64_C(48)
#define PAGE_PAYLOAD_BYTES (BLOCK_BYTES - PAGE_HEADER_BYTES)

struct page_header {
    uint64_t token;
    uint64_t number;
    uint64_t tail_page;
    uint64_t settled; /* records before this position need no replay */
    uint32_t used_bytes;
    uint32_t carried_bytes; /* at the start, of a record begun in an earlier page */
};

/* Puts the header and the checksum before a payload that is in place. */
void page_seal(const struct page_header *header, uint8_t *page);

/* -ENODATA for a damaged page, and -EPROTONOSUPPORT for a newer format. */
int page_unseal(const uint8_t *page, struct page_header *header);
