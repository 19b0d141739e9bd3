#include "cache-core/delta/page.h"

#include <errno.h>

#include "common/bytes.h"
#include "common/checksum.h"

enum {
    MAGIC = 0x544c444c, /* "LDLT" */
    VERSION = 1,
    KNOWN_FEATURES = 0,
    CHECKED_FROM = 8,
};

#define MAX_PAGE_NUMBER (UINT64_C(1) << 50)

static uint32_t checksum_page(const uint8_t *page)
{
    return checksum_bytes(UINT32_MAX, page + CHECKED_FROM, BLOCK_BYTES - CHECKED_FROM);
}

void page_seal(const struct page_header *header, uint8_t *page)
{
    struct encoder out = encoder_over(page + CHECKED_FROM, PAGE_HEADER_BYTES - CHECKED_FROM);
    put_u16(&out, VERSION);
    put_u16(&out, KNOWN_FEATURES);
    put_u16(&out, (uint16_t)header->used_bytes);
    put_u16(&out, (uint16_t)header->carried_bytes);
    put_u64(&out, header->token);
    put_u64(&out, header->number);
    put_u64(&out, header->tail_page);
    put_u64(&out, header->settled);

    out = encoder_over(page, CHECKED_FROM);
    put_u32(&out, MAGIC);
    put_u32(&out, checksum_page(page));
}

int page_unseal(const uint8_t *page, struct page_header *header)
{
    struct decoder in = decoder_over(page, PAGE_HEADER_BYTES);
    if (get_u32(&in) != MAGIC || get_u32(&in) != checksum_page(page))
        return -ENODATA;

    uint32_t version = get_u16(&in);
    uint32_t features = get_u16(&in);
    if (version > VERSION || features & ~(uint32_t)KNOWN_FEATURES)
        return -EPROTONOSUPPORT;

    header->used_bytes = get_u16(&in);
    header->carried_bytes = get_u16(&in);
    header->token = get_u64(&in);
    header->number = get_u64(&in);
    header->tail_page = get_u64(&in);
    header->settled = get_u64(&in);

    bool sound = header->used_bytes <= PAGE_PAYLOAD_BYTES &&
                 header->carried_bytes <= header->used_bytes && header->number < MAX_PAGE_NUMBER &&
                 header->tail_page <= header->number &&
                 header->settled <= (header->number + 1) * PAGE_PAYLOAD_BYTES;
    return sound ? 0 : -ENODATA;
}
