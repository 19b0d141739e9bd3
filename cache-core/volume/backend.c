#include "cache-core/volume/backend.h"

#include <errno.h>
#include <string.h>

#include "cache-core/flash/block.h"
#include "cache-core/journal/commit.h"
#include "cache-core/journal/record.h"

#define IDLE_NS (200 * NS_PER_MS)

/* Returns true if the set has grown. */
static bool add_regions(const struct volume *volume, struct region_set *set, struct span span)
{
    bool grown = false;
    uint64_t block = span.first;

    for (uint32_t count = 0; count < REGIONS && block < span.end; count++) {
        uint32_t region = volume_region(volume, block);
        grown |= !region_set_has(set, region);
        set->words[region / 64] |= UINT64_C(1) << region % 64;
        block = volume_region_end(volume, block);
    }
    return grown;
}

static uint64_t last_block(const struct volume *volume)
{
    return minus_u64(divide_up(volume->record.size_bytes, BLOCK_BYTES), 1);
}

int backend_begin_change(struct volume *volume, struct change *change)
{
    struct cache *cache = volume->cache;
    struct backend_gate *backend = &volume->backend;
    struct volume_record *record = &volume->record;

    int err = commit_keep_lease(cache, true);
    if (err || array_usurped(cache->array))
        return -ENODEV;
    commit_make_room(cache);

    uint8_t voided =
        (uint8_t)(FINGERPRINT_STAMP | (change->span.first == 0 ? FINGERPRINT_FIRST : 0) |
                  (change->span.end > last_block(volume) ? FINGERPRINT_LAST : 0));
    bool is_news = record->fingerprint.valid & voided;
    record->fingerprint.valid &= (uint8_t)~voided;
    if (change->direct) {
        add_regions(volume, &backend->touched, change->span);
        is_news |= add_regions(volume, &record->intents, change->span);
    }
    if (is_news) {
        record_volume(cache, record);
        backend->change_round = commit_open_round(cache);
    }
    list_append(&backend->changes, &change->link);
    backend->change_count++;

    err = commit_until(cache, backend->change_round);
    if (!err && cache->state == ARRAY_DOWN)
        err = -ENODEV;
    if (err)
        backend_end_change(volume, change);
    return err;
}

void backend_end_change(struct volume *volume, struct change *change)
{
    list_remove(&change->link);
    volume->backend.changed_ns = cache_now_ns(volume->cache);
}

static bool may_differ(void *context, const struct entry *entry)
{
    const struct volume *volume = context;

    if (key_volume(entry->key) != volume->record.id || !entry_is_clean(entry))
        return false;
    return key_space(entry->key) == SPACE_BASE ||
           region_set_has(&volume->record.intents, volume_region(volume, key_block(entry->key)));
}

static bool any_may_differ(const struct volume *volume)
{
    for (uint32_t region = 0; region < REGIONS; region++) {
        const struct region_counts *counts = &volume->regions[region];
        if (region_set_has(&volume->record.intents, region) && counts->cached != counts->dirty)
            return true;
    }
    return volume->base_blocks != 0;
}

/* A backend that is down fails one flush after another, and only the first need pay for a scan. */
void backend_distrust_intents(struct volume *volume)
{
    if (any_may_differ(volume))
        blocks_drop_if(volume->cache, may_differ, volume);
}

/* Recorded, because the client does not notice a restart and flushes as if there had been none. */
static void set_owed(struct volume *volume, bool owed)
{
    commit_make_room(volume->cache);
    volume->record.owes_an_error = owed;
    record_volume(volume->cache, &volume->record);
}

static void owe_an_error(struct volume *volume)
{
    if (!volume->record.owes_an_error)
        set_owed(volume, true);
}

static void run_flush(struct volume *volume)
{
    struct cache *cache = volume->cache;
    struct backend_gate *backend = &volume->backend;
    bool covers_news = !region_set_is_empty(&backend->touched);

    backend->flushing = true;
    backend->flushes_begun++;
    backend->touched = (struct region_set){0};
    LIST_EACH (link, &backend->changes) {
        const struct change *change = (const struct change *)link;
        if (change->direct)
            add_regions(volume, &backend->touched, change->span);
    }

    cache_unlock(cache);
    int err = device_flush(backend->device);
    cache_lock(cache);

    if (err) {
        backend->failures++;
        backend->drops += covers_news;
        if (!region_set_is_empty(&volume->record.intents)) {
            backend->losses++;
            owe_an_error(volume);
        }
        backend_distrust_intents(volume);
    } else if (memcmp(&backend->touched, &volume->record.intents, sizeof(backend->touched)) != 0) {
        commit_make_room(cache);
        volume->record.intents = backend->touched;
        record_volume(cache, &volume->record);
    }
    backend->flushed_ns = cache_now_ns(cache);
    backend->flush_result = err;
    backend->flushes_ended++;
    backend->flushing = false;
    cache_announce_progress(cache);
}

int backend_flush(struct volume *volume, uint64_t failures)
{
    struct backend_gate *backend = &volume->backend;
    uint64_t wanted = backend->flushes_begun + 1;

    /* One at a time, so that no flush succeeds because another has taken the error. */
    while (backend->flushes_ended < wanted) {
        if (backend->flushing)
            cache_await_progress(volume->cache, WAIT_FOREVER);
        else
            run_flush(volume);
    }
    if (backend->failures == failures)
        return 0;
    return backend->flush_result ? backend->flush_result : -EIO;
}

int backend_flush_for_client(struct volume *volume)
{
    struct backend_gate *backend = &volume->backend;
    if (region_set_is_empty(&volume->record.intents) || backend->device->read_only)
        return 0;

    backend_enter(volume);
    int err = backend_flush(volume, backend->failures);
    backend_leave(volume);
    return err;
}

void backend_note_overlap(struct volume *volume, uint32_t losses)
{
    if (volume->backend.losses == losses)
        return;
    LOCK_SCOPE(&volume->cache->mutex);
    owe_an_error(volume);
}

void backend_excuse_loss(struct volume *volume)
{
    if (volume->record.owes_an_error)
        set_owed(volume, false);
}

int backend_report_loss(struct volume *volume, uint64_t reports)
{
    if (volume->record.owes_an_error) {
        set_owed(volume, false);
        volume->backend.loss_reports++;
    }
    return volume->backend.loss_reports == reports ? 0 : -EIO;
}

void backend_enter(struct volume *volume)
{
    volume->backend.clients++;
}

void backend_leave(struct volume *volume)
{
    volume->backend.client_ns = cache_now_ns(volume->cache);
    volume->backend.clients--;
}

bool backend_is_idle(const struct volume *volume, uint64_t now_ns)
{
    uint64_t client_ns = volume->backend.client_ns;
    return !volume->backend.clients && (!client_ns || now_ns >= client_ns + IDLE_NS);
}
