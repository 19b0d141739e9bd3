#include "redundancy/layout.h"

#include <stdlib.h>

static size_t layout_bytes(const struct layout *layout)
{
    uint32_t rows = 0;
    for (uint32_t strip = 0; strip < layout->strips; strip++)
        rows = max_u32(rows, layout->copies[strip]);
    return sizeof(*layout) + rows * sizeof(layout->chunks[0]);
}

struct layout *layout_draft(union layout_draft *draft, const struct layout *from)
{
    memset(draft, 0, sizeof(*draft));
    if (from)
        memcpy(draft, from, layout_bytes(from));
    return &draft->layout;
}

struct layout *layout_publish(const struct layout *draft)
{
    struct layout *layout = malloc(layout_bytes(draft));
    return layout ? memcpy(layout, draft, layout_bytes(draft)) : NULL;
}

void layout_add_copy(struct layout *draft, uint32_t strip, chunk_ref chunk)
{
    draft->chunks[draft->copies[strip]++][strip] = chunk;
}

void layout_keep_copies(struct layout *draft, uint32_t strip, member_set members)
{
    uint32_t count = draft->copies[strip];

    draft->copies[strip] = 0;
    for (uint32_t copy = 0; copy < count; copy++) {
        if (members & member_bit(chunk_member(draft->chunks[copy][strip])))
            layout_add_copy(draft, strip, draft->chunks[copy][strip]);
    }
}

member_set layout_strip_members(const struct layout *layout, uint32_t strip)
{
    member_set members = 0;
    for (uint32_t copy = 0; copy < layout->copies[strip]; copy++)
        members |= member_bit(chunk_member(layout->chunks[copy][strip]));
    return members;
}

member_set layout_parity_members(const struct layout *layout)
{
    member_set members = 0;
    for (uint32_t i = 0; i < layout->parity; i++) {
        if (layout->parity_chunks[i] != NO_CHUNK)
            members |= member_bit(chunk_member(layout->parity_chunks[i]));
    }
    return members;
}

member_set layout_members(const struct layout *layout)
{
    member_set members = layout_parity_members(layout);
    for (uint32_t strip = 0; strip < layout->strips; strip++)
        members |= layout_strip_members(layout, strip);
    return members;
}

chunk_ref layout_copy_on(const struct layout *layout, uint32_t strip, uint32_t member)
{
    for (uint32_t copy = 0; copy < layout->copies[strip]; copy++) {
        if (chunk_member(layout->chunks[copy][strip]) == member)
            return layout->chunks[copy][strip];
    }
    return NO_CHUNK;
}

size_t layout_list_chunks(const struct layout *layout, chunk_ref chunks[MAX_LAYOUT_CHUNKS])
{
    size_t count = 0;
    for (uint32_t strip = 0; strip < layout->strips; strip++) {
        for (uint32_t copy = 0; copy < layout->copies[strip]; copy++)
            chunks[count++] = layout->chunks[copy][strip];
    }
    for (uint32_t i = 0; i < layout->parity; i++) {
        if (layout->parity_chunks[i] != NO_CHUNK)
            chunks[count++] = layout->parity_chunks[i];
    }
    return count;
}

bool layout_has_chunk(const struct layout *layout, chunk_ref chunk)
{
    chunk_ref chunks[MAX_LAYOUT_CHUNKS];
    for (size_t i = layout_list_chunks(layout, chunks); i > 0; i--) {
        if (chunks[i - 1] == chunk)
            return true;
    }
    return false;
}

int layout_strip_tolerance(const struct layout *layout, uint32_t strip, member_set members)
{
    int by_copies = __builtin_popcount(layout_strip_members(layout, strip) & members) - 1;
    int by_parity = __builtin_popcount(layout_members(layout) & members) - layout->strips;
    return layout->parity && by_parity > by_copies ? by_parity : by_copies;
}

void layout_encode(struct encoder *out, const struct layout *layout)
{
    put_u64(out, layout->round);
    put_u8(out, layout->strips);
    put_u8(out, layout->parity);
    for (uint32_t strip = 0; strip < layout->strips; strip++) {
        put_u8(out, layout->copies[strip]);
        for (uint32_t copy = 0; copy < layout->copies[strip]; copy++)
            put_u32(out, layout->chunks[copy][strip]);
    }
    for (uint32_t i = 0; i < layout->parity; i++)
        put_u32(out, layout->parity_chunks[i]);
}

struct layout *layout_decode(struct decoder *in, union layout_draft *draft)
{
    struct layout *layout = layout_draft(draft, NULL);

    layout->round = get_u64(in);
    layout->strips = get_u8(in);
    layout->parity = get_u8(in);
    if (layout->strips < 1 || layout->strips > MAX_STRIPS || layout->parity > MAX_PARITY)
        return NULL;
    for (uint32_t strip = 0; strip < layout->strips; strip++) {
        uint32_t copies = get_u8(in);
        if (copies > (layout->parity ? 1 : MAX_MEMBERS))
            return NULL;
        while (layout->copies[strip] < copies) {
            chunk_ref chunk = get_u32(in);
            if (chunk_member(chunk) >= MAX_MEMBERS ||
                layout_copy_on(layout, strip, chunk_member(chunk)) != NO_CHUNK)
                return NULL;
            layout_add_copy(layout, strip, chunk);
        }
    }
    for (uint32_t i = 0; i < layout->parity; i++) {
        layout->parity_chunks[i] = get_u32(in);
        if (layout->parity_chunks[i] != NO_CHUNK &&
            chunk_member(layout->parity_chunks[i]) >= MAX_MEMBERS)
            return NULL;
    }
    return in->overrun ? NULL : layout;
}
