#include "cache-core/flash/summary.h"

#include "cache-core/flash/index.h"
#include "common/checksum.h"

/* A checksum, a seal, and the entries. */
#define BODY_OFFSET (sizeof(uint32_t) + sizeof(struct seal))
#define BODY_BYTES (BLOCK_BYTES - BODY_OFFSET)

struct binding {
    uint8_t bytes[sizeof(struct uuid) + 16];
};

static uint32_t entries_per_row(bool encrypted)
{
    return (uint32_t)(BODY_BYTES / (13 + (encrypted ? sizeof(struct seal) : 0)));
}

uint32_t summary_data_rows(uint32_t rows, bool encrypted)
{
    return rows - (uint32_t)divide_up(rows, entries_per_row(encrypted) + 1);
}

static struct binding bind(const struct cache *cache, const struct summary_place *place)
{
    struct binding binding;
    struct encoder out = encoder_over(&binding, sizeof(binding));
    put_bytes(&out, &array_shape(cache->array)->uuid, sizeof(struct uuid));
    put_u64(&out, place->serial);
    put_u32(&out, place->strip);
    put_u32(&out, place->row);
    return binding;
}

static uint32_t checksum(const struct binding *binding, const uint8_t *block)
{
    return checksum_bytes(checksum_bytes(UINT32_MAX, binding, sizeof(*binding)),
                          block + sizeof(uint32_t), BLOCK_BYTES - sizeof(uint32_t));
}

/* The slots that a row describes. */
static struct slot_run described(const struct cache *cache, const struct summary_place *place)
{
    uint32_t per_row = entries_per_row(cache->cipher != NULL);
    uint32_t first = (place->row - cache->geometry.data_rows) * per_row;
    return (struct slot_run){
        make_slot(cache, place->strip, first),
        min_u32(per_row, (uint32_t)minus_u64(cache->geometry.data_rows, first))};
}

void summary_build(struct cache *cache, const struct summary_place *place, uint8_t *block)
{
    struct binding binding = bind(cache, place);
    struct slot_run run = described(cache, place);
    uint8_t *body = block + BODY_OFFSET;
    struct encoder out = encoder_over(body, BODY_BYTES);

    memset(block, 0, BLOCK_BYTES);
    for (slot_t slot = run.first; slot < run.first + run.count; slot++) {
        struct entry entry = index_get(cache->index, slot);
        put_u64(&out, entry.flags ? entry.key : 0);
        put_u32(&out, entry.flags ? entry.check : 0);
        put_u8(&out, entry.flags ? entry.mask : 0);
        if (cache->cipher)
            put_bytes(&out, index_seal(cache->index, slot), sizeof(struct seal));
    }
    if (cache->cipher)
        cipher_seal(cache->cipher, &binding, sizeof(binding), body, body, BODY_BYTES,
                    (struct seal *)(block + sizeof(uint32_t)));
    out = encoder_over(block, sizeof(uint32_t));
    put_u32(&out, checksum(&binding, block));
}

/* Returns the entries, in `block` or in `room`, or NULL. */
static const uint8_t *open_body(struct cache *cache, const struct summary_place *place,
                                const uint8_t *block, uint8_t *room)
{
    struct binding binding = bind(cache, place);
    struct decoder in = decoder_over(block, sizeof(uint32_t));

    if (get_u32(&in) != checksum(&binding, block))
        return NULL;
    if (!cache->cipher)
        return block + BODY_OFFSET;
    return cipher_open(cache->cipher, &binding, sizeof(binding), block + BODY_OFFSET, room,
                       BODY_BYTES, (const struct seal *)(block + sizeof(uint32_t)))
               ? room
               : NULL;
}

bool summary_verify(struct cache *cache, const struct summary_place *place, const uint8_t *block)
{
    uint8_t room[BODY_BYTES];
    return cache->dataless || open_body(cache, place, block, room);
}

bool summary_apply(struct cache *cache, const struct summary_place *place, const uint8_t *block)
{
    uint8_t room[BODY_BYTES];
    const uint8_t *body = open_body(cache, place, block, room);
    if (!body)
        return false;

    struct slot_run run = described(cache, place);
    struct decoder in = decoder_over(body, BODY_BYTES);
    for (slot_t slot = run.first; slot < run.first + run.count; slot++) {
        struct entry known = index_get(cache->index, slot);
        struct entry entry = {.slot = slot, .flags = ENTRY_LIVE};
        struct seal seal;

        entry.key = get_u64(&in);
        entry.check = get_u32(&in);
        entry.mask = get_u8(&in);
        if (cache->cipher)
            get_bytes(&in, &seal, sizeof(seal));
        if (!known.flags || known.mask || key_space(entry.key) != SPACE_DATA)
            continue;
        index_store(cache->index, &entry);
        if (cache->cipher)
            *index_seal(cache->index, slot) = seal;
    }
    return true;
}
