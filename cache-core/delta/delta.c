#include "cache-core/delta/delta.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "cache-core/delta/cleaner.h"
#include "cache-core/delta/keeper.h"
#include "cache-core/delta/ledger.h"
#include "cache-core/delta/replay.h"
#include "common/scratch.h"
#include "redundancy/raid/parity.h"

/* The RAID as a device. It logs its updates by itself; this only keeps the logs short. */

static struct device *below(struct device *device)
{
    struct device *raid = raid_device(((struct delta *)device)->raid);
    bool immediate = raid->immediate;

    if (device->immediate != immediate)
        device->immediate = immediate;
    return raid;
}

static int pass_read(struct device *device, void *buffer, uint64_t size_bytes, uint64_t offset)
{
    return device_read(below(device), buffer, size_bytes, offset);
}

static int pass_write(struct device *device, const void *buffer, uint64_t size_bytes,
                      uint64_t offset)
{
    int err = 0;

    for (uint64_t done = 0; !err && done < size_bytes;) {
        uint64_t at = offset + done;
        uint64_t piece =
            min_u64(size_bytes - done, device->stripe_bytes - at % device->stripe_bytes);

        cleaner_make_room((struct delta *)device);
        err = device_write(below(device), (const uint8_t *)buffer + done, piece, at);
        done += piece;
    }
    return err;
}

static int pass_flush(struct device *device)
{
    return device_flush(below(device));
}

static void pass_identify(struct device *device, struct device_identity *identity)
{
    *identity = device_identify(below(device));
}

static void pass_close(struct device *device)
{
    (void)device;
}

static const struct device_ops delta_ops = {
    .read = pass_read,
    .write = pass_write,
    .flush = pass_flush,
    .identify = pass_identify,
    .close = pass_close,
};

struct device *delta_device(struct delta *delta)
{
    return &delta->device;
}

/* Deferred writes */

static bool look_up(struct delta *delta, uint64_t block, struct delta_entry *found)
{
    LOCK_SCOPE(&delta->mutex);
    const struct delta_entry *entry = table_find(&delta->table, layout_cell(delta->layout, block));
    if (entry)
        *found = *entry;
    return entry;
}

/* Gives the version that parity reflects, and starts the record against it. -EAGAIN: an ordinary
 * write is the better or the only way. */
static int find_base(struct delta *delta, const uint8_t *current, struct delta_record *record,
                     uint8_t *base)
{
    struct delta_entry entry;
    struct delta_record old;

    if (!look_up(delta, record->block, &entry) || !entry.stale) {
        record->previous = NO_POSITION;
        record->base_hash = fingerprint_of(memcpy(base, current, BLOCK_BYTES)).block;
        return 0;
    }
    /* Until parity has caught up with a version that the cache holds, flash would take each new
     * one whole, and its delta too. */
    if (entry.unshared || ledger_read(delta, entry.position, &old, base))
        return -EAGAIN;

    xor_block(base, current);
    record->previous = entry.position;
    record->base_hash = entry.base_hash;
    return fingerprint_of(base).block == entry.base_hash ? 0 : -EAGAIN;
}

static bool keeps_whole_blocks(struct delta *delta)
{
    LOCK_SCOPE(&delta->mutex);
    return delta->options.delta_whole_blocks;
}

static bool enter_delta(struct delta *delta, struct cell cell, uint64_t position, size_t size_bytes,
                        uint64_t base_hash)
{
    LOCK_SCOPE(&delta->mutex);
    bool entered = table_put(&delta->table, cell, position, size_bytes, base_hash);
    delta->deferred_writes += entered;
    return entered;
}

static int log_delta(struct delta *delta, const struct deferral *deferral,
                     const struct delta_record *record, const uint8_t *difference)
{
    SCRATCH_SCOPE(bytes, DELTA_RECORD_MAX_BYTES);
    uint64_t position;
    if (!bytes.bytes)
        return -ENOMEM;

    size_t size_bytes =
        delta_record_encode(record, difference, keeps_whole_blocks(delta), bytes.bytes);
    int err = ledger_append(delta, &delta->deltas, bytes.bytes, size_bytes, &position);
    if (!err && deferral->intent == INTENT_COMMITTED)
        err = ledger_commit(delta);
    if (!err && !enter_delta(delta, deferral->cell, position, size_bytes, record->base_hash))
        err = ledger_abandon(delta, -ENOMEM);
    return err;
}

static int write_deferred(struct delta *delta, const struct deferral *deferral, uint64_t block,
                          const uint8_t *current, const uint8_t *data)
{
    struct delta_record record = {.block = block};
    struct update update;
    SCRATCH_SCOPE(difference, BLOCK_BYTES);

    if (!difference.bytes || find_base(delta, current, &record, difference.bytes))
        return -EAGAIN;
    xor_block(difference.bytes, data);
    struct fingerprint fingerprint = fingerprint_of(data);
    memcpy(record.sector_hashes, fingerprint.sectors, sizeof(record.sector_hashes));

    int err = ledger_enter(delta, &update, true);
    if (err)
        return err;
    err = log_delta(delta, deferral, &record, difference.bytes)
              ? -EAGAIN
              : raid_write_without_parity(delta->raid, deferral, data);
    ledger_leave(delta, &update, err || deferral->intent == INTENT_COMMITTED);
    return err;
}

int delta_write(struct delta *delta, uint64_t block, const void *current, const void *data)
{
    struct device *raid = below(&delta->device);
    struct deferral deferral;
    int err = -EAGAIN;

    if (block >= delta->device.size_bytes / BLOCK_BYTES)
        return -EINVAL;
    if (!delta->device.read_only && cleaner_make_room(delta))
        err = raid_begin_deferral(delta->raid, block, &deferral);
    if (!err) {
        err = write_deferred(delta, &deferral, block, current, data);
        raid_end_deferral(delta->raid, &deferral);
    }
    if (err == -EAGAIN)
        return device_write(raid, data, BLOCK_BYTES, block * BLOCK_BYTES);
    return err;
}

/* Reading through a delta */

bool delta_applies(struct delta *delta, uint64_t block, const void *base)
{
    uint64_t base_hash = fingerprint_of(base).block;
    LOCK_SCOPE(&delta->mutex);
    struct delta_entry *entry = table_find(&delta->table, layout_cell(delta->layout, block));

    if (!entry)
        return false;
    entry->unshared = entry->base_hash != base_hash;
    return !entry->unshared;
}

int delta_patch(struct delta *delta, uint64_t block, void *base)
{
    uint64_t base_hash = fingerprint_of(base).block;
    uint64_t trimmed = NO_POSITION;
    struct delta_entry entry;
    struct delta_record record;
    SCRATCH_SCOPE(difference, BLOCK_BYTES);
    if (!difference.bytes)
        return -ENOMEM;

    /* The cleaner may move the record between the look-up and the read. */
    while (look_up(delta, block, &entry) && entry.base_hash == base_hash &&
           entry.position != trimmed) {
        int err = ledger_read(delta, entry.position, &record, difference.bytes);
        if (!err)
            xor_block(base, difference.bytes);
        if (err != -ENOENT)
            return err == -ENODATA ? -EIO : err;
        trimmed = entry.position;
    }
    return -ENOENT;
}

/* The layer as a whole */

int delta_open(const struct delta_setup *setup, struct delta **opened, struct error *error)
{
    const struct device *raid = raid_device(setup->raid);
    struct delta *delta = malloc(sizeof(*delta));
    if (!delta)
        return error_set(error, ENOMEM, "there is no memory to load the RAID's deltas");

    *delta = (struct delta){
        .device = {.ops = &delta_ops,
                   .path = raid->path,
                   .size_bytes = raid->size_bytes,
                   .stripe_bytes = raid->stripe_bytes,
                   .read_only = raid->read_only,
                   .immediate = (bool)raid->immediate},
        .keeper = delta_keeper,
        .runtime = setup->runtime,
        .raid = setup->raid,
        .layout = raid_layout(setup->raid),
        .shelf = setup->shelf,
        .shelf_epoch = setup->shelf_epoch,
        .mutex = PTHREAD_MUTEX_INITIALIZER,
        .update_ended = PTHREAD_COND_INITIALIZER,
        .options = setup->options,
    };
    page_log_init(&delta->deltas, setup->runtime, setup->shelf, LOG_DELTAS);
    page_log_init(&delta->redo, setup->runtime, setup->shelf, LOG_REDO);
    range_lock_init(&delta->checkpoint_turn, setup->runtime);
    range_lock_init(&delta->cleaner_turn, setup->runtime);
    table_init(&delta->table, delta->layout);

    int err = delta_replay(delta, error);
    if (err) {
        delta_free(delta);
        return err;
    }
    *opened = delta;
    return 0;
}

int delta_stop(struct delta *delta)
{
    int err = raid_lower_intents(delta->raid);
    raid_detach(delta->raid, true);
    return err;
}

void delta_free(struct delta *delta)
{
    if (!delta)
        return;
    raid_detach(delta->raid, false);
    cleaner_free(delta);
    table_clear(&delta->table);
    free(delta);
}

void delta_set_options(struct delta *delta, const struct volume_options *options)
{
    LOCK_SCOPE(&delta->mutex);
    delta->options = *options;
}

int delta_drain(struct delta *delta)
{
    int err = cleaner_clean_all(delta);
    if (!err)
        err = raid_resync(delta->raid);
    return err ? err : raid_lower_intents(delta->raid);
}

struct delta_status delta_status(struct delta *delta)
{
    LOCK_SCOPE(&delta->mutex);
    uint64_t pages = page_log_extent(&delta->deltas).pages + page_log_extent(&delta->redo).pages;

    return (struct delta_status){.stale_stripes = delta->table.stale_stripes,
                                 .deltas = delta->table.stale_count,
                                 .stored_bytes = pages * BLOCK_BYTES,
                                 .deferred_writes = delta->deferred_writes};
}
