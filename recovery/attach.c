/* Giving a volume its backend, after checking that it is the one that the cache left, unchanged. */
#include <errno.h>
#include <stdio.h>

#include "cache-core/delta/delta.h"
#include "cache-core/flash/block.h"
#include "cache-core/flash/codec.h"
#include "cache-core/journal/commit.h"
#include "cache-core/journal/record.h"
#include "cache-core/journal/snapshot.h"
#include "cache-core/journal/staging.h"
#include "cache-core/volume/backend.h"
#include "cache-core/volume/drain.h"
#include "cache-core/volume/read.h"
#include "cache-core/volume/tidy.h"
#include "cache-core/volume/volume-device.h"
#include "cache-core/volume/volume-shelf.h"
#include "common/scratch.h"
#include "common/size.h"
#include "recovery/retag.h"
#include "recovery/volumes.h"

struct attachment {
    struct volume *volume;
    const struct volume_setup *setup;
    struct error *error;
    bool is_new;
    bool changed;
};

static uint64_t unsaved_bytes(const struct volume *volume)
{
    return (volume_dirty_blocks(volume) + volume->lost_blocks) * BLOCK_BYTES;
}

static bool same_disk(const struct device_identity *a, const struct device_identity *b)
{
    return a->kind != IDENTITY_NONE && a->kind == b->kind && a->id == b->id;
}

static bool is_clean_of(void *context, const struct entry *entry)
{
    return volume_owns(context, entry) && entry_is_clean(entry);
}

static bool is_shelf_of(void *context, const struct entry *entry)
{
    return volume_owns(context, entry) && key_space(entry->key) == SPACE_SHELF;
}

static bool is_data_of(void *context, const struct entry *entry)
{
    return volume_owns(context, entry) && key_space(entry->key) != SPACE_SHELF;
}

struct overhang {
    const struct volume *volume;
    uint64_t size_bytes;
    bool found;
};

static void find_overhang(void *context, const struct entry *entry)
{
    struct overhang *overhang = context;
    uint64_t last_sector = (uint64_t)(31 - __builtin_clz(entry->mask));

    overhang->found |=
        entry->key == volume_key(overhang->volume, key_block(entry->key)) &&
        (entry->flags & ENTRY_DIRTY) &&
        key_block(entry->key) * BLOCK_BYTES + last_sector * SECTOR_BYTES >= overhang->size_bytes;
}

/* `difference` completes the sentence "the backend ...". */
static int handle_change(struct attachment *attachment, const char *difference)
{
    struct volume *volume = attachment->volume;
    const struct device *backend = attachment->setup->backend;
    enum backend_changed choice = attachment->setup->options.backend_changed;
    struct overhang overhang = {volume, backend->size_bytes, false};
    uint64_t dirty_bytes = unsaved_bytes(volume);

    if (dirty_bytes && choice == BACKEND_CHANGED_REFUSE)
        return error_set(
            attachment->error, ESTALE,
            "volume \"%s\" has %s of dirty data, but its backend %s %s; check backend=, or pass "
            "backend-changed=keep to write the dirty data over it, or backend-changed=discard to "
            "give the dirty data up",
            volume->record.name, size_format(dirty_bytes).text, backend->path, difference);
    if (dirty_bytes && choice == BACKEND_CHANGED_KEEP &&
        backend->size_bytes < volume->record.size_bytes)
        blocks_visit(volume->cache, find_overhang, &overhang);
    if (overhang.found)
        return error_set(
            attachment->error, ESTALE,
            "volume \"%s\" has dirty data beyond the end of %s; give it back its %s, or pass "
            "backend-changed=discard",
            volume->record.name, backend->path, size_format(volume->record.size_bytes).text);

    bool discards = dirty_bytes && choice == BACKEND_CHANGED_DISCARD;
    if (volume->cached_blocks)
        log_event(LOG_LEVEL_WARNING, "backend-changed",
                  "the backend of volume \"%s\", %s, %s; its cached data is dropped%s%s%s",
                  volume->record.name, backend->path, difference,
                  !dirty_bytes ? ""
                  : discards   ? ", with "
                               : ", but for ",
                  dirty_bytes ? size_format(dirty_bytes).text : "",
                  dirty_bytes ? " of dirty data" : "");
    cache_unlock(volume->cache);
    array_note_change(volume->cache->array);
    cache_lock(volume->cache);
    if (volume->cached_blocks)
        blocks_drop_if(volume->cache, discards ? is_data_of : is_clean_of, volume);
    attachment->changed = true;
    return 0;
}

static int refuse_borrowed(struct attachment *attachment, const struct device_identity *identity)
{
    LIST_EACH (link, &attachment->volume->cache->volume_list) {
        const struct volume *other = CONTAINER_OF(link, struct volume, link);
        if (other != attachment->volume && unsaved_bytes(other) &&
            same_disk(identity, &other->record.fingerprint.identity))
            return error_set(
                attachment->error, ESTALE,
                "%s is the backend of volume \"%s\", which has %s of dirty data for it; serve it "
                "under that name",
                attachment->setup->backend->path, other->record.name,
                size_format(unsaved_bytes(other)).text);
    }
    return 0;
}

static int check_identity(struct attachment *attachment)
{
    struct volume *volume = attachment->volume;
    struct device *backend = attachment->setup->backend;
    const struct fingerprint *known = &volume->record.fingerprint;
    char text[128];

    cache_unlock(volume->cache);
    struct device_identity identity = device_identify(backend);
    cache_lock(volume->cache);

    bool comparable = identity.kind != IDENTITY_NONE && identity.kind == known->identity.kind;
    bool is_other = comparable && identity.id != known->identity.id;
    int err = refuse_borrowed(attachment, &identity);
    if (err || attachment->is_new)
        return err;

    if (backend->size_bytes != volume->record.size_bytes) {
        (void)snprintf(text, sizeof(text), "was %s and is now %s",
                       size_format(volume->record.size_bytes).text,
                       size_format(backend->size_bytes).text);
        err = handle_change(attachment, text);
    } else if (is_other) {
        err = handle_change(attachment, "is not the disk that it had");
    } else if (comparable && (known->valid & FINGERPRINT_STAMP) &&
               identity.stamp > known->identity.stamp) {
        /* An earlier time proves nothing: a power cut can take back a file's last change of it. */
        err = handle_change(attachment, "was modified while Larder was stopped");
    }
    /* Deltas are of no use to another RAID, nor once this one has been served without them. */
    if (!err && volume->shelved_blocks && (is_other || !attachment->setup->raid))
        blocks_drop_if(volume->cache, is_shelf_of, volume);
    return err;
}

static int open_delta(struct attachment *attachment)
{
    struct volume *volume = attachment->volume;
    struct cache *cache = volume->cache;
    struct delta_setup setup = {cache->runtime, attachment->setup->raid, &volume->shelf,
                                attachment->setup->options, staging_epoch(cache->staging)};
    struct delta *delta = NULL;

    volume->backend.device = attachment->setup->backend;
    if (!setup.raid)
        return 0;
    volume_shelf_init(volume);
    cache_unlock(cache);
    int err = delta_open(&setup, &delta, attachment->error);
    cache_lock(cache);
    if (err)
        return err;
    volume->delta = delta;
    volume->backend.device = delta_device(delta);
    cache->delta_volumes++;
    return 0;
}

/* What cannot be read proves nothing either way. */
static bool samples_differ(struct volume *volume)
{
    struct device *backend = volume->backend.device;
    SCRATCH_SCOPE(memory, 3 * BLOCK_BYTES);
    uint8_t *cached = memory.bytes;

    for (uint64_t i = 0; memory.bytes && i < min_u64(volume->sample_candidates, SAMPLE_BLOCKS);
         i++) {
        uint8_t *found = cached + BLOCK_BYTES;
        uint8_t *expected = found + BLOCK_BYTES;
        uint64_t offset = volume->samples[i] * BLOCK_BYTES;
        uint64_t size_bytes = min_u64(minus_u64(backend->size_bytes, offset), BLOCK_BYTES);
        struct entry entry;

        if (!size_bytes || !read_cached_block(volume, volume->samples[i], &entry, cached, NULL) ||
            !entry_is_clean(&entry) || device_read(backend, found, size_bytes, offset))
            continue;
        memcpy(expected, found, size_bytes);
        copy_sectors(expected, cached, entry.mask);
        if (memcmp(expected, found, size_bytes) != 0)
            return true;
    }
    return false;
}

/* After a power cut no one expects unflushed writes to be there, so no client is owed an error. */
static void flush_inherited_writes(struct volume *volume)
{
    bool excused = volume->engine->follows_a_cut && !volume->backend.change_count;

    (void)backend_flush(volume, volume->backend.failures);
    if (excused)
        backend_excuse_loss(volume);
}

static int check_contents(struct attachment *attachment)
{
    struct volume *volume = attachment->volume;
    struct volume_record *record = &volume->record;

    /* The last process's unflushed writes may have gone with its connection. */
    if (attachment->setup->backend->remote)
        backend_distrust_intents(volume);
    if (!region_set_is_empty(&record->intents) && !volume->backend.device->read_only)
        flush_inherited_writes(volume);

    bool compares = !attachment->is_new && !attachment->changed && !volume->cache->dataless;
    cache_unlock(volume->cache);
    struct fingerprint found = backend_fingerprint(volume);
    bool differs = compares && samples_differ(volume);
    cache_lock(volume->cache);

    uint8_t parts = compares ? found.valid & record->fingerprint.valid : 0;
    differs |= (parts & FINGERPRINT_FIRST) && found.first_check != record->fingerprint.first_check;
    differs |= (parts & FINGERPRINT_LAST) && found.last_check != record->fingerprint.last_check;
    int err = differs ? handle_change(attachment, "was changed while Larder was stopped") : 0;
    if (err)
        return err;

    /* The backend's volatile cache may still hold a destage that the last process began, or what
     * was written without this array. Nothing may be cached that a power cut could take back. */
    bool settled = ((record->fingerprint.valid & FINGERPRINT_STAMP) && !attachment->changed) ||
                   volume->backend.device->read_only ||
                   !backend_flush(volume, volume->backend.failures);
    if (!settled)
        found.valid = 0;
    commit_make_room(volume->cache);
    record->fingerprint = found;
    record->size_bytes = volume->backend.device->size_bytes;
    record_volume(volume->cache, record);
    return 0;
}

/* What is cached of this disk under another name would go stale with the first write. */
static int void_other_names(struct attachment *attachment)
{
    struct volume *volume = attachment->volume;
    struct cache *cache = volume->cache;

    if (attachment->setup->backend->read_only)
        return 0;
    LIST_EACH (link, &cache->volume_list) {
        struct volume *other = CONTAINER_OF(link, struct volume, link);
        if (other == volume || other->serving || !other->cached_blocks ||
            !same_disk(&volume->record.fingerprint.identity, &other->record.fingerprint.identity))
            continue;
        cache_unlock(cache);
        array_note_change(cache->array);
        cache_lock(cache);
        blocks_drop_if(cache, is_clean_of, other);
    }
    return 0;
}

static int start_serving(struct attachment *attachment)
{
    struct volume *volume = attachment->volume;

    volume->options = attachment->setup->options;
    volume_device_init(volume);
    if (policy_set_volume(volume->cache->policy, volume->record.id, &volume->options) ||
        drain_update_order(volume))
        return engine_explain(-ENOMEM, attachment->error);
    retag_mark(volume, TAG_PIN);
    volume->serving = true;
    return 0;
}

static int create(struct cache *cache, struct attachment *attachment)
{
    const struct volume_setup *setup = attachment->setup;
    uint32_t id = 0;

    commit_make_room(cache);
    while (id < MAX_VOLUMES && cache->volumes[id])
        id++;
    if (id == MAX_VOLUMES || snapshot_fixed_room_bytes(cache) < VOLUME_RECORD_BYTES)
        return error_set(
            attachment->error, ENOSPC,
            "the array has no room for more than its %u volumes; remove one, or format with a "
            "larger --journal-size (up to %d volumes)",
            cache->volume_count, MAX_VOLUMES);
    struct volume *volume = volume_create(cache, id);
    if (!volume)
        return engine_explain(-ENOMEM, attachment->error);

    (void)snprintf(volume->record.name, sizeof(volume->record.name), "%s", setup->name);
    volume->record.size_bytes = setup->backend->size_bytes;
    volume->record.region_shift = volume_region_shift(setup->backend->size_bytes);
    record_volume(cache, &volume->record);
    attachment->volume = volume;
    attachment->is_new = true;
    return 0;
}

static int attach(struct engine *engine, struct attachment *attachment)
{
    static int (*const steps[])(struct attachment *) = {check_identity, open_delta, check_contents,
                                                        void_other_names, start_serving};
    const char *name = attachment->setup->name;

    if (strlen(name) >= VOLUME_NAME_BYTES)
        return error_set(attachment->error, EINVAL, "a volume's name has at most %d bytes",
                         VOLUME_NAME_BYTES - 1);
    attachment->volume = volume_find(engine->cache, name);
    if (attachment->volume && attachment->volume->serving)
        return error_set(attachment->error, EEXIST, "volume \"%s\" is being served already", name);
    int err = attachment->volume ? 0 : create(engine->cache, attachment);
    if (err || !attachment->volume)
        return err;

    attachment->volume->engine = engine;
    for (size_t i = 0; i < COUNT_OF(steps) && !err; i++)
        err = steps[i](attachment);
    if (err)
        volume_detach(attachment->volume);
    if (err && attachment->is_new)
        volume_forget(attachment->volume);
    return err;
}

int engine_attach(struct engine *engine, const struct volume_setup *setup, struct volume **volume,
                  struct error *error)
{
    struct attachment attachment = {.setup = setup, .error = error};
    LOCK_SCOPE(&engine->cache->mutex);

    engine_begin_admin(engine);
    int err = attach(engine, &attachment);
    engine_end_admin(engine);
    if (!err)
        *volume = attachment.volume;
    return err;
}

int engine_distrust_backend(struct volume *volume, struct error *error)
{
    struct cache *cache = volume->cache;
    struct change change = {.span = span_of(volume->device.size_bytes, 0)};

    array_note_change(cache->array);
    LOCK_SCOPE(&cache->mutex);
    int err = backend_begin_change(volume, &change);
    if (!err) {
        blocks_drop_if(cache, is_clean_of, volume);
        err = commit_all(cache);
        backend_end_change(volume, &change);
    }
    return err ? engine_explain(err, error) : 0;
}
