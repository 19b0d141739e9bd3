/* Reading records, which may be damaged in any way. */
#include "cache-core/journal/record-flags.h"
#include "cache-core/journal/record.h"
#include "cache-core/volume/tags.h"

/* Numbers are reused, so they stay near what the array can hold at once. */
static bool is_strip(const struct cache *cache, uint32_t strip)
{
    return strip < cache->geometry.strip_limit;
}

static bool are_slots(const struct cache *cache, slot_t first, uint32_t count)
{
    return is_strip(cache, slot_strip(cache, first)) &&
           slot_row(cache, first) + count <= cache->geometry.data_rows;
}

static bool decode_entry(const struct cache *cache, struct decoder *in, struct entry_record *record)
{
    struct entry *entry = &record->entry;
    uint8_t flags = get_u8(in);

    entry->flags = flags & RECORDED_ENTRY_FLAGS;
    entry->slot = get_u32(in);
    entry->key = get_u64(in);
    entry->check = get_u32(in);
    entry->mask = get_u8(in);
    record->fresh = flags & RECORD_FRESH;
    record->succession.old = flags & RECORD_SUPERSEDES ? get_u32(in) : NO_SLOT;
    record->succession.keep_old = flags & RECORD_KEEPS_OLD;
    record->has_epoch = flags & RECORD_HAS_EPOCH;
    record->epoch = record->has_epoch ? get_u32(in) : 0;
    if (cache->cipher)
        get_bytes(in, &record->seal, sizeof(record->seal));

    bool dirty = entry->flags & ENTRY_DIRTY;
    return are_slots(cache, entry->slot, 1) && entry->mask &&
           (dirty || entry->flags == ENTRY_LIVE) && key_volume(entry->key) < MAX_VOLUMES &&
           (key_space(entry->key) == SPACE_DATA ||
            (key_space(entry->key) == SPACE_SHELF && dirty)) &&
           (record->succession.old == NO_SLOT || are_slots(cache, record->succession.old, 1));
}

static bool decode_place(const struct cache *cache, struct decoder *in, struct place_record *record)
{
    struct container *fields = &record->fields;

    *fields = (struct container){.state = CONTAINER_FREE};
    record->id = get_u32(in);
    fields->serial = get_u64(in);
    fields->stream = get_u8(in);
    uint8_t flags = get_u8(in);
    fields->state = flags & PLACE_SEALED ? CONTAINER_SEALED : CONTAINER_OPEN;
    fields->hot = flags & PLACE_IS_HOT;
    fields->suspect = flags & PLACE_SUSPECT;
    record->fresh = flags & PLACE_FRESH;

    const struct layout *layout = layout_decode(in, &record->draft);
    for (uint32_t i = 0; layout && i < layout->strips; i++) {
        fields->strips[i] = get_u32(in);
        if (!is_strip(cache, fields->strips[i]))
            return false;
    }
    return layout && is_strip(cache, record->id) && fields->stream < STREAM_COUNT &&
           !(fields->serial >> 62);
}

static bool decode_volume(struct decoder *in, struct volume_record *volume)
{
    struct fingerprint *fingerprint = &volume->fingerprint;

    *volume = (struct volume_record){.id = get_u32(in)};
    get_text(in, volume->name, sizeof(volume->name));
    volume->size_bytes = get_u64(in);
    volume->region_shift = get_u8(in);
    uint8_t flags = get_u8(in);
    volume->ordered = flags & VOLUME_ORDERED;
    volume->owes_an_error = flags & VOLUME_OWES_AN_ERROR;
    fingerprint->valid = get_u8(in);
    fingerprint->identity.kind = get_u8(in);
    fingerprint->identity.id = get_u64(in);
    fingerprint->identity.stamp = get_u64(in);
    fingerprint->first_check = get_u32(in);
    fingerprint->last_check = get_u32(in);
    for (size_t i = 0; (flags & VOLUME_HAS_INTENTS) && i < COUNT_OF(volume->intents.words); i++)
        volume->intents.words[i] = get_u64(in);
    return volume->id < MAX_VOLUMES && volume->size_bytes <= INT64_MAX &&
           volume->region_shift <= KEY_BLOCK_BITS;
}

static bool decode_tags(struct decoder *in, struct tags_record *record)
{
    record->volume = get_u32(in);
    record->total = get_u32(in);
    record->first = get_u32(in);
    record->count = get_u8(in);
    if (record->volume >= MAX_VOLUMES || record->count > TAGS_PER_RECORD ||
        record->total > MAX_TAGS || record->first > record->total ||
        record->count > record->total - record->first)
        return false;

    for (struct tag *tag = record->tags; tag < record->tags + record->count; tag++) {
        tag->offset = get_u64(in);
        tag->size_bytes = get_u64(in);
        tag->data_class = get_u8(in);
        tag->mode = get_u8(in);
        tag->write_allocate = get_u8(in);
        tag->flags = get_u8(in);
        tag->source = get_u8(in);
        if (!tag_is_valid(tag))
            return false;
    }
    return true;
}

static bool decode_body(const struct cache *cache, struct decoder *in, struct record *record)
{
    switch (record->type) {
    case RECORD_ENTRY:
        return decode_entry(cache, in, &record->entry);
    case RECORD_KILL:
    case RECORD_CLEAN:
        record->slots.first = get_u32(in);
        record->slots.count = record->type == RECORD_KILL ? get_u16(in) : 1;
        return are_slots(cache, record->slots.first, record->slots.count);
    case RECORD_PRESENT:
        record->present.strip = get_u32(in);
        get_bytes(in, record->present.rows, divide_up(cache->geometry.data_rows, 8));
        return is_strip(cache, record->present.strip);
    case RECORD_PLACE:
        return decode_place(cache, in, &record->place);
    case RECORD_FREE:
        record->place.id = get_u32(in);
        return is_strip(cache, record->place.id);
    case RECORD_VOLUME:
        return decode_volume(in, &record->volume);
    case RECORD_FORGET:
        record->volume.id = get_u32(in);
        return record->volume.id < MAX_VOLUMES;
    case RECORD_TAGS:
        return decode_tags(in, &record->tags);
    case RECORD_WEAR:
        record->wear.credit_bytes = (int64_t)get_u64(in);
        record->wear.wall_s = get_u64(in);
        return true;
    }
    return false;
}

bool record_decode(const struct cache *cache, struct decoder *in, struct record *record)
{
    record->type = get_u8(in);
    return decode_body(cache, in, record) && !in->overrun;
}
