#include "recovery/apply.h"

#include <errno.h>
#include <stdlib.h>

#include "cache-core/flash/container-restore.h"
#include "cache-core/journal/record.h"
#include "cache-core/volume/order.h"

static void drop_pending_tags(struct applier *applier)
{
    for (size_t id = 0; applier->pending_tags && id < MAX_VOLUMES; id++)
        free(applier->pending_tags[id].items);
    free(applier->pending_tags);
    applier->pending_tags = NULL;
}

void applier_free(struct applier *applier)
{
    drop_pending_tags(applier);
    free(applier->fresh_slots.items);
    free(applier->fresh_containers.items);
}

void applier_reset(struct applier *applier)
{
    struct cache *cache = applier->cache;

    for (uint32_t strip = 0; strip < strips_end(cache); strip++)
        index_clear(cache->index, make_slot(cache, strip, 0), cache->geometry.data_rows);
    for (container_id_t id = 0; id < containers_end(cache); id++)
        container_restore(cache, id, NULL, NULL);
    while (!list_is_empty(&cache->volume_list))
        volume_free(CONTAINER_OF(cache->volume_list.next, struct volume, link));
    drop_pending_tags(applier);
    applier_begin_round(applier);
}

void applier_begin_round(struct applier *applier)
{
    applier->fresh_slots.count = 0;
    applier->fresh_containers.count = 0;
}

static void change_flags(struct cache *cache, slot_t slot, uint8_t cleared)
{
    struct entry entry = index_get(cache->index, slot);
    if (!entry.flags)
        return;
    entry.flags &= (uint8_t)~cleared;
    index_store(cache->index, &entry);
}

static int apply_entry(struct applier *applier, const struct entry_record *record)
{
    struct cache *cache = applier->cache;
    slot_t slot = record->entry.slot;

    if (record->succession.old != NO_SLOT)
        change_flags(cache, record->succession.old,
                     record->succession.keep_old ? ENTRY_LIVE : UINT8_MAX);
    containers_extend(cache, slot_strip(cache, slot));
    index_store(cache->index, &record->entry);
    if (cache->cipher)
        *index_seal(cache->index, slot) = record->seal;
    if (record->has_epoch) {
        uint32_t *epochs = order_places(cache);
        if (!epochs)
            return -ENOMEM;
        epochs[slot] = record->epoch;
    }
    return record->fresh ? number_list_add(&applier->fresh_slots, slot) : 0;
}

/* Such a slot has no sectors until its summary has been read. */
static void apply_present(struct cache *cache, const struct present_record *record)
{
    containers_extend(cache, record->strip);
    for (uint32_t row = 0; row < cache->geometry.data_rows; row++) {
        slot_t slot = make_slot(cache, record->strip, row);
        if ((record->rows[row / 8] >> row % 8 & 1) && !index_get(cache->index, slot).flags)
            index_store(cache->index, &(struct entry){.slot = slot, .flags = ENTRY_LIVE});
    }
}

static struct volume *find_volume(struct cache *cache, uint32_t id)
{
    return cache->volumes[id] ? cache->volumes[id] : volume_create(cache, id);
}

static int apply_tags(struct applier *applier, const struct tags_record *record)
{
    struct cache *cache = applier->cache;
    struct volume *volume = find_volume(cache, record->volume);

    if (!applier->pending_tags)
        applier->pending_tags = calloc(MAX_VOLUMES, sizeof(struct tag_list));
    if (!volume || !applier->pending_tags)
        return -ENOMEM;
    if ((uint64_t)record->total * TAG_RECORD_BYTES > array_shape(cache->array)->journal_bytes)
        return -EBADMSG;

    struct tag_list *pending = &applier->pending_tags[record->volume];
    if (record->first == 0) {
        free(pending->items);
        *pending =
            (struct tag_list){calloc(record->total + 1, sizeof(struct tag)), record->total, 0};
        if (!pending->items)
            return -ENOMEM;
    }
    /* The start of this list lies before the start of the journal. */
    if (!pending->items || pending->count != record->total || pending->recorded != record->first)
        return 0;

    memcpy(pending->items + record->first, record->tags, record->count * sizeof(struct tag));
    pending->recorded += record->count;
    if (pending->recorded == pending->count) {
        cache->totals.tags += (uint64_t)pending->count - volume->tags.count;
        free(volume->tags.items);
        volume->tags = *pending;
        *pending = (struct tag_list){0};
    }
    return 0;
}

static int apply_record(struct applier *applier, const struct record *record)
{
    struct cache *cache = applier->cache;
    struct volume *volume;

    switch (record->type) {
    case RECORD_ENTRY:
        return apply_entry(applier, &record->entry);
    case RECORD_KILL:
        if (slot_strip(cache, record->slots.first) < strips_end(cache))
            index_clear(cache->index, record->slots.first, record->slots.count);
        return 0;
    case RECORD_CLEAN:
        change_flags(cache, record->slots.first, ENTRY_DIRTY | ENTRY_LOST | ENTRY_FRAGILE);
        return 0;
    case RECORD_PRESENT:
        apply_present(cache, &record->present);
        return 0;
    case RECORD_PLACE:
        if (record->place.fresh && number_list_add(&applier->fresh_containers, record->place.id))
            return -ENOMEM;
        return container_restore(cache, record->place.id, &record->place.fields,
                                 &record->place.draft.layout);
    case RECORD_FREE:
        return container_restore(cache, record->place.id, NULL, NULL);
    case RECORD_VOLUME:
        volume = find_volume(cache, record->volume.id);
        if (volume)
            volume->record = record->volume;
        return volume ? 0 : -ENOMEM;
    case RECORD_FORGET:
        if (cache->volumes[record->volume.id])
            volume_free(cache->volumes[record->volume.id]);
        return 0;
    case RECORD_TAGS:
        return apply_tags(applier, &record->tags);
    case RECORD_WEAR:
        applier->wear = record->wear;
        return 0;
    }
    return -EBADMSG;
}

int applier_apply(struct applier *applier, struct decoder records)
{
    struct record record;
    int err = 0;

    while (!err && records.at < records.end)
        err = record_decode(applier->cache, &records, &record) ? apply_record(applier, &record)
                                                               : -EBADMSG;
    return err;
}
