#include "cache-core/flash/load.h"

#include <errno.h>

#include "cache-core/flash/block.h"
#include "cache-core/flash/codec.h"
#include "cache-core/flash/stream.h"
#include "cache-core/journal/commit.h"
#include "cache-core/journal/record.h"
#include "cache-core/volume/volume.h"
#include "common/log.h"
#include "redundancy/salvage.h"

enum {
    WAVE_RUNS = 32
};

struct load {
    struct cache *cache;
    const struct entry *entries;
    enum load_form form;
    uint8_t *out;
    bool *loaded;
    bool short_of_memory;
    /* Runs of adjacent slots whose reads go out together. */
    struct array_io ios[WAVE_RUNS];
    uint32_t firsts[WAVE_RUNS];
    uint32_t run_count;
};

struct verifier {
    struct cache *cache;
    const struct entry *entry;
};

static bool verify_stored(const void *context, const uint8_t *stored)
{
    const struct verifier *verifier = context;
    return codec_verify(verifier->cache, verifier->entry, stored);
}

static bool accept(const struct load *load, uint32_t i)
{
    uint8_t *bytes = load->out + i * BLOCK_BYTES;
    return load->form == LOAD_PLAIN ? codec_open(load->cache, &load->entries[i], bytes)
                                    : codec_verify(load->cache, &load->entries[i], bytes);
}

/* A rebuild copies live blocks only, so a layout need not have one that has gone since it was
 * found. Asked after the layout has been taken, this says whether that has the block. */
static bool is_gone(struct cache *cache, const struct entry *entry)
{
    struct entry now;
    LOCK_SCOPE(&cache->mutex);
    return !block_is_still(cache, entry, &now);
}

/* Those that may lack the block through no fault of theirs. */
static member_set blameless_members(struct cache *cache, const struct entry *entry,
                                    const struct layout *layout, bool gone)
{
    struct topology topology;

    if (gone || (entry->flags & ENTRY_LOST))
        return UINT32_MAX;
    array_topology(cache->array, &topology);
    LOCK_SCOPE(&cache->mutex);
    return slot_container(cache, entry->slot)->suspect ? UINT32_MAX
                                                       : topology_doubted(&topology, layout->round);
}

static bool is_to_blame(struct cache *cache, const struct entry *entry, uint32_t member)
{
    const struct layout *layout = slot_container(cache, entry->slot)->layout;
    return !(blameless_members(cache, entry, layout, is_gone(cache, entry)) & member_bit(member));
}

static bool salvage(struct load *load, uint32_t i, member_set failed)
{
    struct cache *cache = load->cache;
    const struct entry *entry = &load->entries[i];
    const struct layout *layout = slot_container(cache, entry->slot)->layout;
    bool gone = is_gone(cache, entry);
    struct salvage salvage = {
        .array = cache->array,
        .layout = layout,
        .strip = strip_at(cache, slot_strip(cache, entry->slot))->position,
        .row = slot_row(cache, entry->slot),
        .verify = verify_stored,
        .context = &(struct verifier){cache, entry},
        .blameless = blameless_members(cache, entry, layout, gone),
        .no_repair = gone,
    };
    salvage.failed = failed & layout_strip_members(layout, salvage.strip);

    int err = salvage_block(&salvage, load->out + i * BLOCK_BYTES);
    load->short_of_memory |= err == -ENOMEM;
    if (err)
        return false;
    cache->repaired_blocks += salvage.repaired_copies;
    cache->reconstructed_blocks += salvage.from_parity;
    return load->form == LOAD_STORED || accept(load, i);
}

static void finish_run(struct load *load, uint32_t first, const struct array_io *io)
{
    struct cache *cache = load->cache;
    bool blamed = false;

    for (uint32_t i = first; i < first + io->size_bytes / BLOCK_BYTES; i++) {
        if (!io->result && (load->loaded[i] = accept(load, i)))
            continue;

        if (!blamed && (io->result || is_to_blame(cache, &load->entries[i], io->member)))
            array_blame(cache->array, io->member, !io->result);
        blamed = true;
        /* One bad sector fails a whole run, so each block gets another try on the same member. */
        load->loaded[i] = salvage(load, i, io->result ? 0 : member_bit(io->member));
    }
}

static void run_wave(struct load *load)
{
    array_run(load->cache->array, load->ios, load->run_count);
    for (uint32_t run = 0; run < load->run_count; run++)
        finish_run(load, load->firsts[run], &load->ios[run]);
    load->run_count = 0;
}

static void load_run(struct load *load, uint32_t first, uint32_t count)
{
    struct cache *cache = load->cache;
    slot_t slot = load->entries[first].slot;
    uint8_t *out = load->out + first * BLOCK_BYTES;

    bool have = stream_read(cache, slot, count, out);
    if (!have) {
        const struct strip *strip = strip_at(cache, slot_strip(cache, slot));
        const struct layout *layout = container_at(cache, strip->container)->layout;
        member_set members =
            layout_strip_members(layout, strip->position) & array_sources(cache->array);
        if (members) {
            chunk_ref chunk =
                layout_copy_on(layout, strip->position, array_pick_reader(cache->array, members));
            load->firsts[load->run_count] = first;
            load->ios[load->run_count++] = array_chunk_io(cache->array, DEVICE_OP_READ, chunk,
                                                          slot_row(cache, slot), count, out);
            return;
        }
        if (layout_strip_tolerance(layout, strip->position, array_sources(cache->array)) < 0)
            return;
        have =
            !salvage_rows(cache->array, layout, strip->position, slot_row(cache, slot), count, out);
        cache->reconstructed_blocks += have ? count : 0;
    }
    for (uint32_t i = first; i < first + count; i++)
        load->loaded[i] = (have && accept(load, i)) || salvage(load, i, 0);
}

void load_note_outcome(struct cache *cache, const struct entry *entry, bool loaded)
{
    struct entry now;

    commit_make_room(cache);
    if (!block_is_still(cache, entry, &now) || !(now.flags & ENTRY_DIRTY) ||
        loaded == !(now.flags & ENTRY_LOST))
        return;
    /* This goes first, as nothing else will say after a restart that a copy may lack the block. */
    if (loaded) {
        struct container *container = slot_container(cache, now.slot);
        container->suspect = true;
        record_place(cache, container, false);
    }
    now.flags ^= ENTRY_LOST;
    block_update(cache, &now);

    struct volume *volume = cache->volumes[key_volume(now.key)];
    if (!loaded && key_space(now.key) == SPACE_DATA &&
        log_limit_allows(&volume->loss_log_limit, cache_now_ns(cache)))
        log_event(LOG_LEVEL_ERROR, "data-lost",
                  "volume \"%s\" has dirty data with no good copy left; see `larder lost`",
                  volume->record.name);
}

int load_blocks(struct cache *cache, const struct entry *entries, uint32_t count,
                enum load_form form, uint8_t *out, bool *loaded)
{
    struct load load;
    load.cache = cache;
    load.entries = entries;
    load.form = form;
    load.out = out;
    load.loaded = loaded;
    load.short_of_memory = false;
    load.run_count = 0;

    memset(loaded, 0, count * sizeof(*loaded));
    for (uint32_t first = 0, end = 1; first < count; first = end++) {
        if (entries[first].slot == NO_SLOT)
            continue;
        /* A summary lies between two strips, so a run never crosses from one to the next. */
        while (end < count && entries[end].slot == entries[end - 1].slot + 1)
            end++;
        load_run(&load, first, end - first);
        if (load.run_count == WAVE_RUNS)
            run_wave(&load);
    }
    run_wave(&load);

    for (uint32_t i = 0; i < count; i++) {
        if (!loaded[i] && load.short_of_memory)
            continue;
        if (entries[i].slot != NO_SLOT && (entries[i].flags & ENTRY_DIRTY) &&
            loaded[i] != !(entries[i].flags & ENTRY_LOST)) {
            LOCK_SCOPE(&cache->mutex);
            load_note_outcome(cache, &entries[i], loaded[i]);
        }
    }
    return load.short_of_memory ? -ENOMEM : 0;
}
