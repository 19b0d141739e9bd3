/* Writing records. record-decode.c reads them. */
#include "cache-core/journal/record.h"

#include "cache-core/flash/block.h"
#include "cache-core/journal/commit.h"
#include "cache-core/journal/record-flags.h"
#include "cache-core/volume/order.h"

struct draft {
    struct encoder out;
    uint8_t bytes[MAX_STEP_BYTES];
};

static struct encoder *begin(struct draft *draft, enum record_type type)
{
    draft->out = encoder_over(draft->bytes, sizeof(draft->bytes));
    put_u8(&draft->out, (uint8_t)type);
    return &draft->out;
}

static void end(struct cache *cache, const struct draft *draft)
{
    commit_add_record(cache, draft->bytes, (size_t)(draft->out.at - draft->bytes));
}

size_t record_entry_bytes(const struct cache *cache)
{
    return 23 + (cache->cipher ? sizeof(struct seal) : 0);
}

void record_entry(struct cache *cache, const struct entry *entry,
                  const struct succession *succession)
{
    if (entry_is_transient(entry))
        return;

    struct draft draft;
    struct encoder *out = begin(&draft, RECORD_ENTRY);
    uint32_t epoch = 0;
    bool has_epoch =
        (entry->flags & ENTRY_DIRTY) &&
        order_find_epoch(cache->volumes[key_volume(entry->key)]->order, entry->slot, &epoch);
    bool supersedes = succession && succession->old != NO_SLOT;

    put_u8(out,
           (uint8_t)((entry->flags & RECORDED_ENTRY_FLAGS) | (succession ? RECORD_FRESH : 0) |
                     (supersedes ? RECORD_SUPERSEDES : 0) | (has_epoch ? RECORD_HAS_EPOCH : 0) |
                     (supersedes && succession->keep_old ? RECORD_KEEPS_OLD : 0)));
    put_u32(out, entry->slot);
    put_u64(out, entry->key);
    put_u32(out, entry->check);
    put_u8(out, entry->mask);
    if (supersedes)
        put_u32(out, succession->old);
    if (has_epoch)
        put_u32(out, epoch);
    if (cache->cipher)
        put_bytes(out, index_seal(cache->index, entry->slot), sizeof(struct seal));
    end(cache, &draft);
}

void record_kill(struct cache *cache, slot_t first, uint32_t count)
{
    struct draft draft;
    struct encoder *out = begin(&draft, RECORD_KILL);
    put_u32(out, first);
    put_u16(out, (uint16_t)count);
    end(cache, &draft);
}

static void record_number(struct cache *cache, enum record_type type, uint32_t number)
{
    struct draft draft;
    put_u32(begin(&draft, type), number);
    end(cache, &draft);
}

void record_clean(struct cache *cache, slot_t slot)
{
    record_number(cache, RECORD_CLEAN, slot);
}

void record_free(struct cache *cache, container_id_t id)
{
    record_number(cache, RECORD_FREE, id);
}

void record_forget(struct cache *cache, uint32_t volume)
{
    record_number(cache, RECORD_FORGET, volume);
}

void record_present(struct cache *cache, const struct present_record *present)
{
    struct draft draft;
    struct encoder *out = begin(&draft, RECORD_PRESENT);
    put_u32(out, present->strip);
    put_bytes(out, present->rows, divide_up(cache->geometry.data_rows, 8));
    end(cache, &draft);
}

void record_place(struct cache *cache, const struct container *container, bool fresh)
{
    struct draft draft;
    struct encoder *out = begin(&draft, RECORD_PLACE);

    put_u32(out, container_id(cache, container));
    put_u64(out, container->serial);
    put_u8(out, container->stream);
    put_u8(out, (uint8_t)((container->state == CONTAINER_SEALED ? PLACE_SEALED : 0) |
                          (container->hot ? PLACE_IS_HOT : 0) | (fresh ? PLACE_FRESH : 0) |
                          (container->suspect ? PLACE_SUSPECT : 0)));
    layout_encode(out, container->layout);
    for (uint32_t i = 0; i < container->layout->strips; i++)
        put_u32(out, container->strips[i]);
    end(cache, &draft);
}

void record_volume(struct cache *cache, const struct volume_record *volume)
{
    struct draft draft;
    struct encoder *out = begin(&draft, RECORD_VOLUME);
    const struct fingerprint *fingerprint = &volume->fingerprint;
    bool has_intents = !region_set_is_empty(&volume->intents);

    put_u32(out, volume->id);
    put_text(out, volume->name);
    put_u64(out, volume->size_bytes);
    put_u8(out, volume->region_shift);
    put_u8(out, (uint8_t)((volume->ordered ? VOLUME_ORDERED : 0) |
                          (has_intents ? VOLUME_HAS_INTENTS : 0) |
                          (volume->owes_an_error ? VOLUME_OWES_AN_ERROR : 0)));
    put_u8(out, fingerprint->valid);
    put_u8(out, (uint8_t)fingerprint->identity.kind);
    put_u64(out, fingerprint->identity.id);
    put_u64(out, fingerprint->identity.stamp);
    put_u32(out, fingerprint->first_check);
    put_u32(out, fingerprint->last_check);
    for (size_t i = 0; has_intents && i < COUNT_OF(volume->intents.words); i++)
        put_u64(out, volume->intents.words[i]);
    end(cache, &draft);
}

void record_tags(struct cache *cache, uint32_t volume, const struct tag *tags, uint32_t total,
                 uint32_t first, uint32_t count)
{
    struct draft draft;
    struct encoder *out = begin(&draft, RECORD_TAGS);

    put_u32(out, volume);
    put_u32(out, total);
    put_u32(out, first);
    put_u8(out, (uint8_t)count);
    for (uint32_t i = first; i < first + count; i++) {
        put_u64(out, tags[i].offset);
        put_u64(out, tags[i].size_bytes);
        put_u8(out, tags[i].data_class);
        put_u8(out, tags[i].mode);
        put_u8(out, tags[i].write_allocate);
        put_u8(out, tags[i].flags);
        put_u8(out, tags[i].source);
    }
    end(cache, &draft);
}

void record_wear(struct cache *cache)
{
    struct draft draft;
    struct encoder *out = begin(&draft, RECORD_WEAR);
    struct wear_account account = policy_wear_account(cache->policy);
    put_u64(out, (uint64_t)account.credit_bytes);
    put_u64(out, account.wall_s);
    end(cache, &draft);
}
