#include "recovery/restore.h"

#include <errno.h>
#include <stdlib.h>

#include "cache-core/flash/block.h"
#include "cache-core/flash/class.h"
#include "cache-core/flash/load.h"
#include "cache-core/flash/move.h"
#include "cache-core/flash/reclaim.h"
#include "cache-core/journal/commit.h"
#include "cache-core/journal/record.h"
#include "cache-core/journal/staging.h"
#include "common/scratch.h"
#include "recovery/strip-image.h"
#include "redundancy/chunks.h"
#include "redundancy/erasure.h"

enum {
    MAX_ATTEMPTS = 64, /* at finding room */
    URGENT_REST_FACTOR = 4,
    REST_FACTOR = 10,
};

struct restore {
    struct cache *cache;
    struct container *container;
    const struct restore_request *request;
    const struct layout *old;
    struct layout *draft;
    member_set readable;
    member_set doubted;
    bool was_suspect;
    bool verify;
    bool with_parity;    /* all strips are loaded, to make or check it */
    uint32_t loaded;     /* a bit for each strip */
    uint32_t known_lost; /* the strips with lost dirty blocks, as the draft knew them */
    uint32_t found_lost; /* and as they were loaded */
    uint32_t mended;
    bool lost_rows[MAX_ROWS];
    struct strip_image images[MAX_STRIPS];
    struct scratch chunks[MAX_STRIPS + MAX_PARITY];
    struct scratch spare;
    struct scratch rows; /* the images' entries, then their states */
    union layout_draft room;
};

static int move_copy(struct restore *restore)
{
    const struct restore_request *request = restore->request;
    struct cache *cache = restore->cache;

    if (request->move_from == request->move_to)
        return 0;
    chunk_ref chunk =
        chunks_take(cache->array, 0, member_bit(request->move_to), cache->limits.low_chunks);
    if (chunk == NO_CHUNK)
        return -EDQUOT;
    layout_keep_copies(restore->draft, request->move_strip, ~member_bit(request->move_from));
    layout_add_copy(restore->draft, request->move_strip, chunk);
    return 0;
}

static int draft_once(struct restore *restore)
{
    struct cache *cache = restore->cache;
    const struct container *container = restore->container;
    enum data_class data_class =
        restore->request->promote ? CLASS_HOT : container_protected_as(cache, container);
    struct placer placer = class_placer(cache, container->serial, data_class);

    restore->known_lost = placer.lost_strips = container_lost_strips(cache, container);
    restore->draft = layout_draft(&restore->room, restore->old);
    if (!restore->request->reshape)
        return move_copy(restore);
    int err = placement_reshape(&placer, restore->draft,
                                class_protection(cache, data_class, restore->old->strips),
                                container_live_strips(cache, container));
    if (err)
        placement_undo(cache->array, restore->draft, restore->old);
    return err;
}

static int draft_layout(struct restore *restore)
{
    struct room_search search = {.chunks = restore->old->strips, .may_evict = true};

    for (uint32_t attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
        cache_refresh(restore->cache);
        if (restore->cache->state != ARRAY_UP)
            return -EAGAIN;
        int err = draft_once(restore);
        if (err != -ENOSPC)
            return err ? -ENOSPC : 0;
        if (reclaim_make_room(restore->cache, &search))
            break;
    }
    return -ENOSPC;
}

static bool is_new(const struct restore *restore, chunk_ref chunk)
{
    return !layout_has_chunk(restore->old, chunk);
}

static bool strip_has_new(const struct restore *restore, uint32_t strip)
{
    for (uint32_t copy = 0; copy < restore->draft->copies[strip]; copy++) {
        if (is_new(restore, restore->draft->chunks[copy][strip]))
            return true;
    }
    return false;
}

static void choose_strips(struct restore *restore)
{
    const struct layout *draft = restore->draft;
    uint32_t live = container_live_strips(restore->cache, restore->container);
    bool changes = false;
    bool all_loadable = true;

    for (uint32_t i = 0; i < draft->strips; i++) {
        bool readable = layout_strip_tolerance(restore->old, i, restore->readable) >= 0;
        bool has_new = strip_has_new(restore, i);
        changes |= has_new;
        all_loadable &= readable || has_new;
        if (has_new || (restore->verify && readable && (live >> i & 1)))
            restore->loaded |= 1U << i;
    }
    for (uint32_t i = 0; i < draft->parity; i++)
        changes |= draft->parity_chunks[i] != NO_CHUNK && is_new(restore, draft->parity_chunks[i]);

    restore->with_parity = draft->parity && all_loadable && (changes || restore->verify);
    if (restore->with_parity)
        restore->loaded = (1U << draft->strips) - 1;
}

/* In pieces that are small enough to be recycled: fresh pages would cost more than the work. */
static bool take_memory(struct restore *restore)
{
    const struct layout *draft = restore->draft;
    size_t rows = restore->cache->geometry.rows;

    for (uint32_t i = 0; i < draft->strips + draft->parity; i++) {
        if (!restore->with_parity && !(restore->loaded >> i & 1))
            continue;
        restore->chunks[i] = scratch_take_shared(rows * BLOCK_BYTES);
        if (!restore->chunks[i].bytes)
            return false;
    }
    restore->spare = scratch_take_shared(rows * BLOCK_BYTES);
    restore->rows = scratch_take_shared(draft->strips * rows * (sizeof(struct entry) + 1));
    return restore->spare.bytes && restore->rows.bytes;
}

static void give_back_memory(struct restore *restore)
{
    for (size_t i = 0; i < COUNT_OF(restore->chunks); i++)
        scratch_give_back_shared(&restore->chunks[i]);
    scratch_give_back_shared(&restore->spare);
    scratch_give_back_shared(&restore->rows);
}

static void set_up_images(struct restore *restore)
{
    struct cache *cache = restore->cache;
    const struct restore_request *request = restore->request;
    uint32_t rows = cache->geometry.rows;
    uint32_t strips = restore->draft->strips;
    /* A chunk that was made while a block was lost is wrong through no fault of its member. */
    bool excused = request->at_start || restore->container->suspect || restore->container->lost;

    struct entry *entries = (struct entry *)restore->rows.bytes;
    uint8_t *states = (uint8_t *)(entries + (size_t)strips * rows);

    for (uint32_t i = 0; i < strips; i++, entries += rows, states += rows) {
        uint32_t strip = restore->container->strips[i];
        restore->images[i] = (struct strip_image){
            .cache = cache,
            .container = restore->container,
            .layout = restore->old,
            .position = i,
            .whole = restore->with_parity,
            .lost_rows = restore->lost_rows,
            .blameless = excused ? UINT32_MAX : restore->doubted,
            .staged = request->staged ? staging_past_strip(cache->staging, strip) : NULL,
            .rest_factor =
                request->reshape && restore->container->dirty ? URGENT_REST_FACTOR : REST_FACTOR,
            .entries = entries,
            .states = states,
            .bytes = restore->chunks[i].bytes,
            .spare = restore->spare.bytes,
        };
        for (uint32_t row = 0; row < cache->geometry.data_rows; row++)
            entries[row] = index_get(cache->index, make_slot(cache, strip, row));
    }
}

static void compare_chunk(struct restore *restore, struct strip_image *image, chunk_ref chunk)
{
    uint32_t wrong = strip_image_compare(image, chunk, !restore->cache->read_only);
    restore->mended += wrong;
    if (image->blameless & member_bit(chunk_member(chunk)))
        return;
    restore->cache->repaired_blocks += wrong;
    if (restore->request->tally) {
        LOCK_SCOPE(&restore->cache->mutex);
        restore->request->tally->repaired_blocks += wrong;
    }
}

/* The members that can be read, and whose copy of the strip stays. */
static member_set kept_copies(const struct restore *restore, uint32_t strip)
{
    member_set kept = 0;

    EACH_MEMBER (member, layout_strip_members(restore->old, strip) & restore->readable) {
        if (layout_has_chunk(restore->draft, layout_copy_on(restore->old, strip, member)))
            kept |= member_bit(member);
    }
    return kept;
}

static void load_strip(struct restore *restore, uint32_t strip)
{
    struct strip_image *image = &restore->images[strip];
    member_set held = layout_strip_members(restore->old, strip) & restore->readable;
    member_set kept = kept_copies(restore, strip);

    /* Parity must match the copy that stays, down to its unused rows. */
    member_set trusted =
        (kept & ~restore->doubted) ? kept & ~restore->doubted : held & ~restore->doubted;
    strip_image_load(image, trusted ? trusted : held);

    for (uint32_t row = 0; row < restore->cache->geometry.data_rows; row++) {
        if (image->states[row] == ROW_LOST && (image->entries[row].flags & ENTRY_DIRTY) &&
            restore->container->stream != STREAM_SHELF) {
            restore->lost_rows[row] = true;
            restore->found_lost |= 1U << strip;
        }
    }
}

static void store_strip(struct restore *restore, uint32_t strip)
{
    struct strip_image *image = &restore->images[strip];
    member_set kept = kept_copies(restore, strip);

    for (uint32_t copy = 0; copy < restore->draft->copies[strip]; copy++) {
        chunk_ref chunk = restore->draft->chunks[copy][strip];
        if (is_new(restore, chunk))
            strip_image_write(image, chunk);
        else if ((kept & member_bit(chunk_member(chunk))) &&
                 (image->source_was_wrong || (restore->verify && chunk != image->source)))
            compare_chunk(restore, image, chunk);
    }
}

/* While a strip depends on the parity, a rewrite that a power cut tore would destroy it. */
static bool may_mend_parity(const struct restore *restore)
{
    for (uint32_t i = 0; i < restore->old->strips; i++) {
        if (!(layout_strip_members(restore->old, i) & restore->readable))
            return restore->request->at_start || restore->cache->read_only;
    }
    return true;
}

static int restore_parity(struct restore *restore)
{
    struct cache *cache = restore->cache;
    struct layout *draft = restore->draft;
    struct strip_image image = restore->images[0];
    uint8_t *chunks[COUNT_OF(restore->chunks)];

    for (size_t i = 0; i < COUNT_OF(chunks); i++)
        chunks[i] = restore->chunks[i].bytes;
    image.is_parity = true;
    if (!cache->dataless)
        erasure_encode(draft->strips, draft->parity, chunks, cache->geometry.rows * BLOCK_BYTES);
    for (uint32_t i = 0; i < draft->parity; i++) {
        chunk_ref *chunk = &draft->parity_chunks[i];
        if (*chunk == NO_CHUNK || !(restore->readable & member_bit(chunk_member(*chunk))))
            continue;

        image.bytes = chunks[draft->strips + i];
        if (!is_new(restore, *chunk) && may_mend_parity(restore)) {
            compare_chunk(restore, &image, *chunk);
        } else if (!is_new(restore, *chunk) && strip_image_compare(&image, *chunk, false)) {
            *chunk = chunks_take(cache->array, 0, member_bit(chunk_member(*chunk)), 0);
            if (*chunk == NO_CHUNK)
                return -ENOSPC;
        }
        if (is_new(restore, *chunk))
            strip_image_write(&image, *chunk);
    }
    return 0;
}

/* Not locked. All strips are loaded before any is written, so that the lost rows are known. */
static int restore_chunks(struct restore *restore, uint64_t version)
{
    for (uint32_t i = 0; i < restore->draft->strips; i++) {
        if (restore->loaded >> i & 1)
            load_strip(restore, i);
        if (restore->images[i].short_of_memory)
            return -ENOMEM;
    }
    /* A member that dropped out meanwhile left gaps in the images, which no chunk may take in. */
    if (array_version(restore->cache->array) != version)
        return -EAGAIN;
    for (uint32_t i = 0; i < restore->draft->strips; i++) {
        if (restore->loaded >> i & 1)
            store_strip(restore, i);
    }
    return restore->with_parity ? restore_parity(restore) : 0;
}

static void note_row(struct restore *restore, const struct entry *entry, bool good)
{
    struct cache *cache = restore->cache;
    struct scrub_status *tally = restore->request->tally;
    struct entry now;

    if (good && !(entry->flags & ENTRY_LOST))
        return;
    load_note_outcome(cache, entry, good);
    if (good || !block_is_still(cache, entry, &now) || (now.flags & ENTRY_DIRTY))
        return;
    if (tally)
        tally->dropped_blocks++;
    block_drop(cache, now.slot);
}

static void note_rows(struct restore *restore)
{
    for (uint32_t i = 0; i < restore->draft->strips; i++) {
        const struct strip_image *image = &restore->images[i];
        for (uint32_t row = 0;
             (restore->loaded >> i & 1) && row < restore->cache->geometry.data_rows; row++) {
            if (image->states[row] != ROW_UNUSED)
                note_row(restore, &image->entries[row], image->states[row] == ROW_GOOD);
        }
    }
}

static bool draft_differs(const struct restore *restore)
{
    chunk_ref old[MAX_LAYOUT_CHUNKS];
    chunk_ref now[MAX_LAYOUT_CHUNKS];
    size_t count = layout_list_chunks(restore->old, old);
    return count != layout_list_chunks(restore->draft, now) ||
           memcmp(old, now, count * sizeof(*old)) != 0;
}

bool restore_awaits_member(const struct cache *cache, const struct container *container)
{
    return (layout_members(container->layout) & ~cache->topology.readable) &&
           (container_unreadable_strips(cache, container) &
            container_live_strips(cache, container));
}

static int record_result(struct restore *restore)
{
    struct cache *cache = restore->cache;
    struct container *container = restore->container;
    bool was_doubted = restore->was_suspect || (restore->doubted & layout_members(restore->old));

    if (!draft_differs(restore) && !was_doubted && !restore->request->promote)
        return 0;
    /* The draft may give up the chunk that has such a block, once its fault has passed. */
    if (draft_differs(restore) && (restore->found_lost & ~restore->known_lost))
        return -EAGAIN;
    /* The new round ends the doubt in the members that are here, and casts it on the absent. */
    if (!(layout_members(restore->draft) & ~restore->readable) ||
        !restore_awaits_member(cache, container))
        restore->draft->round = commit_open_round(cache);
    int err = container_set_layout(cache, container, restore->draft);
    if (err)
        return err;
    container->hot |= restore->request->promote;
    record_place(cache, container, false);
    return 0;
}

static int restore_drafted(struct restore *restore)
{
    struct cache *cache = restore->cache;
    uint64_t version = cache->topology.version;
    uint64_t lapses = array_lapses(cache->array);

    restore->readable = cache->topology.readable;
    restore->doubted = topology_doubted(&cache->topology, restore->old->round);
    restore->verify = restore->request->verify ||
                      container_is_in_doubt(cache, restore->container) ||
                      container_is_giving_up_dirty_copy(cache, restore->container);
    choose_strips(restore);

    if (restore->loaded && !take_memory(restore))
        return -ENOMEM;
    if (restore->loaded)
        set_up_images(restore);

    cache_unlock(cache);
    int err = restore_chunks(restore, version);
    cache_lock(cache);

    /* Reads may have mended a suspect container already, but they do not flush. */
    if (!err && restore->loaded &&
        (restore->mended || draft_differs(restore) || restore->container->suspect) &&
        !cache->read_only && !restore->request->at_start)
        err = commit_flush_members(cache) ? -EAGAIN : 0;
    /* A block that was found meanwhile is in the images, or is about to be marked as lost again. */
    restore->was_suspect = !err && restore->verify && restore->container->suspect;
    restore->container->suspect &= !restore->was_suspect;
    if (!err && (restore->request->at_start || array_version(cache->array) == version))
        note_rows(restore);
    commit_make_room(cache);
    if (!err && (array_version(cache->array) != version || array_lapses(cache->array) != lapses))
        err = -EAGAIN;
    if (!err && !restore->request->at_start)
        err = record_result(restore);
    restore->container->suspect |= err && restore->was_suspect;
    return err;
}

int restore_container(struct cache *cache, struct container *container,
                      const struct restore_request *request)
{
    struct restore restore = {
        .cache = cache, .container = container, .request = request, .old = container->layout};

    container_take(container);
    int err =
        !request->at_start && commit_keep_lease(cache, true) ? -EAGAIN : draft_layout(&restore);
    if (!err) {
        err = restore_drafted(&restore);
        give_back_memory(&restore);
        if (err)
            placement_undo(cache->array, restore.draft, restore.old);
    }
    container_let_go(cache, container);
    return err;
}

int restore_verify(struct cache *cache, struct container *container, struct scrub_status *tally)
{
    if (container->busy)
        return -EBUSY;
    if (!container_is_available(cache, container) || !container->occupied)
        return 0;
    return restore_container(cache, container,
                             &(struct restore_request){.verify = true, .tally = tally});
}
