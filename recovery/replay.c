/* Finding where the journal ends. relink.c does the rest of replay. */
#include "recovery/replay.h"

#include <errno.h>
#include <stdlib.h>

#include "cache-core/flash/codec.h"
#include "cache-core/journal/staging.h"
#include "common/log.h"
#include "common/scratch.h"
#include "common/sort.h"
#include "recovery/journal-reader.h"
#include "redundancy/salvage.h"

struct pass {
    struct replay *replay;
    struct journal_reader *reader;
    struct staged_past staged;
    bool may_salvage;
    uint64_t stop_page; /* the start of a round that was found torn */
    uint64_t last_page; /* the start of the last round applied */
    bool last_was_empty;
};

/* Moves on to the next whole round, if there is one. */
static bool skip_damage(struct pass *pass, uint64_t *page, struct found_round *round)
{
    const struct journal *journal = pass->replay->applier.cache->journal;

    pass->replay->damaged = true;
    for (uint64_t next = *page; next < journal->start_page + journal->pages; next++) {
        if (journal_read_round(pass->reader, next, round)) {
            *page = next;
            return true;
        }
    }
    *page = max_u64(*page, pass->replay->past.anchor.confirmed_page);
    return false;
}

/* True if the round that should start at this page was once complete, or may have been. */
static bool was_complete(struct pass *pass, uint64_t page, bool unreadable)
{
    const struct replay *replay = pass->replay;

    if (page < replay->past.anchor.confirmed_page ||
        (replay->staged && replay->last_round < pass->staged.written_round))
        return true;
    return !replay->past.stopped_cleanly &&
           (unreadable || journal_find_later(pass->reader, page, replay->last_round + 1));
}

/* Staging has the round after the last that it saw written. If the journal goes beyond that too,
 * the staging file is a leftover. */
static bool staging_takes_over(struct pass *pass, uint64_t page)
{
    struct replay *replay = pass->replay;

    if (!replay->staged || page < replay->past.anchor.confirmed_page ||
        replay->last_round < pass->staged.written_round)
        return false;
    replay->staged = replay->last_round == pass->staged.written_round &&
                     !journal_find_later(pass->reader, page, replay->last_round + 1);
    return replay->staged;
}

static int apply_rounds(struct pass *pass)
{
    struct replay *replay = pass->replay;
    struct journal *journal = replay->applier.cache->journal;
    uint64_t page = journal->start_page;

    replay->last_round = replay->past.anchor.confirmed_round;
    while (page < pass->stop_page && page < journal->start_page + journal->pages &&
           !staging_takes_over(pass, page)) {
        struct found_round round;
        bool found = journal_read_round(pass->reader, page, &round) &&
                     (page == journal->start_page || round.number == replay->last_round + 1);
        if (!found && !was_complete(pass, page, round.unreadable))
            break;
        if (!found && !pass->may_salvage)
            return -EBADMSG;
        if (!found && !skip_damage(pass, &page, &round))
            break;

        applier_begin_round(&replay->applier);
        pass->last_was_empty = round.records.at == round.records.end;
        int err = applier_apply(&replay->applier, round.records);
        if (err && (err != -EBADMSG || !pass->may_salvage))
            return err;
        replay->damaged |= err != 0;
        replay->last_round = round.number;
        pass->last_page = page;
        page = round.end_page;
    }
    journal->head_page = page;
    return 0;
}

struct suspect {
    struct cache *cache;
    struct entry entry;
};

static bool verify_suspect(const void *context, const uint8_t *stored)
{
    const struct suspect *suspect = context;
    return codec_verify(suspect->cache, &suspect->entry, stored);
}

static bool is_fresh(const struct applier *applier, slot_t slot)
{
    uint64_t wanted = slot;
    return bsearch(&wanted, applier->fresh_slots.items, applier->fresh_slots.count, sizeof(wanted),
                   compare_leading_u64);
}

/* True if a fresh dirty block of the strip is on none of the members that should have it. A strip
 * whose members are all absent proves nothing: its blocks are lost, not unwritten. */
static bool strip_is_torn(const struct replay *replay, const struct container *container,
                          uint32_t position, uint8_t *image)
{
    const struct applier *applier = &replay->applier;
    struct cache *cache = applier->cache;
    member_set doubted = topology_doubted(&cache->topology, replay->last_round);
    const struct layout *layout = container->layout;
    member_set members = layout_strip_members(layout, position) & array_readable(cache->array);
    bool has_image = false;

    for (uint32_t row = 0; row < cache->geometry.data_rows; row++) {
        struct suspect suspect = {
            cache, index_get(cache->index, make_slot(cache, container->strips[position], row))};
        if ((suspect.entry.flags & (ENTRY_DIRTY | ENTRY_LOST)) != ENTRY_DIRTY ||
            !is_fresh(applier, suspect.entry.slot))
            continue;
        if (!has_image && members) {
            chunk_ref chunk =
                layout_copy_on(layout, position, array_pick_reader(cache->array, members));
            struct array_io io =
                array_chunk_io(cache->array, DEVICE_OP_READ, chunk, row,
                               cache->geometry.data_rows - row, image + row * BLOCK_BYTES);
            array_run(cache->array, &io, 1);
            has_image = !io.result;
            members = 0;
        }
        if (has_image && verify_suspect(&suspect, image + row * BLOCK_BYTES))
            continue;

        struct salvage salvage = {cache->array,
                                  layout,
                                  position,
                                  row,
                                  verify_suspect,
                                  &suspect,
                                  .blameless = UINT32_MAX,
                                  .no_repair = true};
        if (salvage_block(&salvage, image + row * BLOCK_BYTES) == -EIO &&
            layout_strip_tolerance(layout, position,
                                   array_readable(cache->array) & ~salvage.silent & ~doubted) >= 0)
            return true;
    }
    return false;
}

/* A round's data and its records are written together, so a cut may leave the records alone. */
static int last_round_is_torn(struct replay *replay, bool *torn)
{
    struct applier *applier = &replay->applier;
    struct cache *cache = applier->cache;
    SCRATCH_SCOPE(image, cache->geometry.rows * BLOCK_BYTES);
    uint8_t *has_fresh = calloc(strips_end(cache) + 1, 1);
    int err = image.bytes && has_fresh ? 0 : -ENOMEM;

    *torn = false;
    number_list_sort(&applier->fresh_slots);
    for (size_t i = 0; i < applier->fresh_slots.count && !err; i++)
        has_fresh[slot_strip(cache, (slot_t)applier->fresh_slots.items[i])] = 1;
    for (container_id_t id = 0; id < containers_end(cache) && !err; id++) {
        const struct container *container = container_at(cache, id);
        for (uint32_t i = 0; container_in_use(container) && i < container->layout->strips && !*torn;
             i++)
            *torn =
                has_fresh[container->strips[i]] && strip_is_torn(replay, container, i, image.bytes);
    }
    free(has_fresh);
    return err;
}

static int apply_staged(struct pass *pass)
{
    struct replay *replay = pass->replay;
    int err = 0;

    /* The fresh lists keep the last written round: a member may have failed in it. */
    for (size_t i = 0; i < COUNT_OF(pass->staged.rounds) && !err; i++) {
        replay->unconfirmed |= pass->staged.rounds[i].at < pass->staged.rounds[i].end;
        err = applier_apply(&replay->applier, pass->staged.rounds[i]);
    }
    replay->last_round += COUNT_OF(pass->staged.rounds);
    return err == -EBADMSG ? -EILSEQ : err;
}

/* A member can be behind without ever having been out: it was restored from a copy, or it lied
 * about its flushes. Every other has the last page that is known to have been flushed. */
static void doubt_laggards(struct pass *pass)
{
    struct replay *replay = pass->replay;
    struct cache *cache = replay->applier.cache;
    uint64_t flushed_end = replay->staged
                               ? cache->journal->head_page
                               : max_u64(pass->last_page, replay->past.anchor.confirmed_page);

    if (replay->damaged || flushed_end <= cache->journal->start_page)
        return;
    EACH_MEMBER (member, journal_find_lacking(pass->reader, flushed_end - 1))
        array_doubt(cache->array, member, replay->last_round + COUNT_OF(pass->staged.rounds) + 1);
    LOCK_SCOPE(&cache->mutex);
    cache_refresh(cache);
}

static int run_passes(struct pass *pass)
{
    struct replay *replay = pass->replay;
    bool torn = false;

    int err = apply_rounds(pass);
    if (err)
        return err;
    doubt_laggards(pass);
    if (replay->last_round <= replay->past.anchor.confirmed_round)
        applier_begin_round(&replay->applier);
    else
        replay->unconfirmed = !pass->last_was_empty;
    if (replay->staged && !replay->damaged)
        return apply_staged(pass);

    replay->staged = false;
    err = last_round_is_torn(replay, &torn);
    if (err || !torn)
        return err;

    pass->stop_page = pass->last_page;
    applier_reset(&replay->applier);
    err = apply_rounds(pass);
    applier_begin_round(&replay->applier);
    return err;
}

static int explain(int err, struct error *error)
{
    if (err == -EILSEQ)
        return error_set(
            error, EBADMSG,
            "the staging file in the run directory is damaged; remove it to start from "
            "what was flushed, as after a power cut");
    if (err == -EBADMSG)
        return error_set(error, EBADMSG,
                         "the journal is damaged or unreadable on every SSD given; list the "
                         "array's other SSDs, or pass salvage=true to keep what is left, which may "
                         "bring older data back");
    return err ? error_set(error, -err, "cannot replay the journal: %s", strerror(-err)) : 0;
}

int replay_journal(struct replay *replay, struct error *error)
{
    struct cache *cache = replay->applier.cache;
    const struct journal_anchor *anchor = &replay->past.anchor;
    struct pass pass = {.replay = replay,
                        .may_salvage = cache->options.salvage || replay->past.all_void,
                        .stop_page = UINT64_MAX};

    cache->journal->log_id = anchor->log_id;
    cache->journal->start_page = anchor->start_page;

    int err = staging_find_past(cache->staging, anchor->log_id, &pass.staged);
    if (err == -EBADMSG && !pass.may_salvage)
        return explain(-EILSEQ, error);
    replay->staged = !err && pass.staged.written_round >= anchor->confirmed_round;

    pass.reader = journal_reader_create(cache->journal, cache->read_only);
    err = pass.reader ? run_passes(&pass) : -ENOMEM;
    if (pass.reader)
        replay->bad_copies = journal_reader_bad_copies(pass.reader);
    journal_reader_free(pass.reader);
    if (!err && replay->damaged && !replay->past.all_void)
        log_event(LOG_LEVEL_ERROR, "journal-salvaged",
                  "a part of the journal is lost, so some blocks may read as older versions; check "
                  "the file systems on the volumes");
    return explain(err, error);
}
