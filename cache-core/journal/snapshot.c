#include "cache-core/journal/snapshot.h"

#include <errno.h>
#include <stdlib.h>

#include "cache-core/flash/block.h"
#include "cache-core/journal/commit.h"
#include "cache-core/journal/journal.h"
#include "cache-core/journal/record.h"
#include "cache-core/journal/staging.h"

/* A restart replays at most this much besides twice a snapshot. */
#define REPLAY_PAGES UINT64_C(2048)
#define BACKGROUND_BYTES (64 * KIB)

enum stage {
    STAGE_IDLE,
    STAGE_VOLUMES,
    STAGE_CONTAINERS,
    STAGE_WRITTEN,
    STAGE_ANCHORING,
};

struct snapshot {
    enum stage stage;
    uint64_t begun;    /* how many have begun, ... */
    uint64_t anchored; /* ... ended, ... */
    uint64_t wanted;   /* ... and been asked for */
    uint64_t first_page;
    uint64_t last_pages; /* how many the last one spanned */
    member_set joining;
    struct volume *tagged; /* whose changed tags are being recorded */

    /* How far it has got. */
    uint32_t volume;
    container_id_t container;
    uint64_t serial; /* 0 until the container's own record is out */
    uint32_t number; /* of the next slot in it */
};

struct snapshot *snapshot_create(void)
{
    return calloc(1, sizeof(struct snapshot));
}

uint64_t snapshot_base_bytes(const struct geometry *geometry, uint64_t chunks)
{
    return chunks * (SNAPSHOT_CHUNK_BYTES + geometry->rows / 8);
}

static uint64_t allowance_bytes(const struct cache *cache)
{
    return cache->journal->pages * PAGE_PAYLOAD_BYTES / 5;
}

static uint64_t fixed_bytes(const struct cache *cache)
{
    return snapshot_base_bytes(&cache->geometry, cache->limits.member_chunks) +
           cache->volume_count * (uint64_t)VOLUME_RECORD_BYTES +
           cache->totals.tags * TAG_RECORD_BYTES;
}

static uint64_t state_bytes(const struct cache *cache)
{
    const struct totals *totals = &cache->totals;
    return fixed_bytes(cache) +
           (totals->dirty + totals->lost + totals->shelved) * record_entry_bytes(cache);
}

uint64_t snapshot_dirty_room(const struct cache *cache)
{
    return minus_u64(allowance_bytes(cache), state_bytes(cache)) / record_entry_bytes(cache);
}

bool snapshot_has_shelf_room(const struct cache *cache)
{
    return state_bytes(cache) < allowance_bytes(cache) * 9 / 8;
}

uint64_t snapshot_fixed_room_bytes(const struct cache *cache)
{
    return min_u64(minus_u64(allowance_bytes(cache) * 7 / 8, fixed_bytes(cache)),
                   minus_u64(allowance_bytes(cache) * 17 / 16, state_bytes(cache)));
}

static bool is_due(struct cache *cache)
{
    const struct snapshot *snapshot = cache->snapshot;
    const struct journal *journal = cache->journal;
    uint64_t used_pages = journal->head_page - journal->start_page;
    uint64_t limit_pages =
        min_u64(journal->pages * 3 / 10, 2 * journal_pages_for(state_bytes(cache)) + REPLAY_PAGES);

    if (snapshot->wanted > snapshot->begun || cache->topology.joining)
        return true;
    return used_pages >= limit_pages && used_pages - snapshot->last_pages >= limit_pages / 3;
}

bool snapshot_wants_round(struct cache *cache)
{
    return cache->snapshot->stage != STAGE_IDLE || cache->snapshot->tagged || is_due(cache);
}

static void begin(struct cache *cache)
{
    struct snapshot *snapshot = cache->snapshot;

    snapshot->stage = STAGE_VOLUMES;
    snapshot->begun++;
    snapshot->first_page = cache->journal->head_page;
    snapshot->joining = cache->topology.joining;
    snapshot->volume = snapshot->container = 0;
    snapshot->serial = 0;
    /* A list that began before this snapshot would be replayed without its start. */
    LIST_EACH (link, &cache->volume_list)
        CONTAINER_OF(link, struct volume, link)->tags.recorded = 0;
    record_wear(cache);
}

/* Returns true once the list is complete. */
static bool restate_tags(struct cache *cache, struct volume *volume)
{
    struct tag_list *list = &volume->tags;
    uint32_t count = min_u32(list->count - list->recorded, TAGS_PER_RECORD);

    record_tags(cache, volume->record.id, list->items, list->count, list->recorded, count);
    list->recorded += count;
    return list->recorded == list->count;
}

static void restate_volume(struct cache *cache)
{
    struct snapshot *snapshot = cache->snapshot;

    while (snapshot->volume < MAX_VOLUMES && !cache->volumes[snapshot->volume])
        snapshot->volume++;
    if (snapshot->volume == MAX_VOLUMES) {
        snapshot->stage = STAGE_CONTAINERS;
        return;
    }
    struct volume *volume = cache->volumes[snapshot->volume];
    if (volume->tags.recorded < volume->tags.count && !restate_tags(cache, volume))
        return;
    record_volume(cache, &volume->record);
    snapshot->volume++;
}

/* A clean block in a strip that is on flash needs only a bit: its summary has the rest. */
static bool is_summarised(const struct cache *cache, const struct entry *entry)
{
    return entry_is_clean(entry) && !entry_is_transient(entry) &&
           strip_at(cache, slot_strip(cache, entry->slot))->buffer == NO_BUFFER;
}

static void restate_present(struct cache *cache, uint32_t strip)
{
    struct present_record present = {.strip = strip};
    bool any = false;

    for (uint32_t row = 0; row < cache->geometry.data_rows; row++) {
        struct entry entry = index_get(cache->index, make_slot(cache, strip, row));
        if (is_summarised(cache, &entry)) {
            present.rows[row / 8] |= (uint8_t)(1U << row % 8);
            any = true;
        }
    }
    if (any)
        record_present(cache, &present);
}

/* Restates one entry, or else the rest of a strip. The bits come last, so that they cover a block
 * that became clean while the entries before it were going out. */
static void restate_slots(struct cache *cache, const struct container *container)
{
    struct snapshot *snapshot = cache->snapshot;
    uint32_t strip = container->strips[snapshot->number / cache->geometry.data_rows];
    uint32_t row = snapshot->number % cache->geometry.data_rows;
    bool recorded = false;

    if (!container->dirty && strip_at(cache, strip)->buffer == NO_BUFFER) {
        snapshot->number += cache->geometry.data_rows - row;
        row = cache->geometry.data_rows;
    }
    for (; row < cache->geometry.data_rows && !recorded; row++, snapshot->number++) {
        struct entry entry = index_get(cache->index, make_slot(cache, strip, row));
        recorded = entry.flags && !is_summarised(cache, &entry);
        if (recorded)
            record_entry(cache, &entry, NULL);
    }
    if (row == cache->geometry.data_rows)
        restate_present(cache, strip);
}

static void restate_container(struct cache *cache)
{
    struct snapshot *snapshot = cache->snapshot;

    if (snapshot->container == containers_end(cache)) {
        snapshot->stage = STAGE_WRITTEN;
        return;
    }
    const struct container *container = container_at(cache, snapshot->container);
    if (container_in_use(container) && !snapshot->serial) {
        record_place(cache, container, false);
        snapshot->serial = container->serial;
        snapshot->number = 0;
    } else if (container_in_use(container) && container->serial == snapshot->serial &&
               snapshot->number < container_slots(cache, container)) {
        restate_slots(cache, container);
    } else {
        snapshot->container++;
        snapshot->serial = 0;
    }
}

void snapshot_extend(struct cache *cache, bool client_waits)
{
    struct snapshot *snapshot = cache->snapshot;
    uint64_t used_bytes =
        journal_pages_for(staging_open_bytes(cache->staging)) * PAGE_PAYLOAD_BYTES;
    uint64_t most_bytes = journal_round_bytes(cache->journal->pages * BLOCK_BYTES);
    uint64_t goal_bytes = client_waits ? 3 * used_bytes : max_u64(3 * used_bytes, BACKGROUND_BYTES);

    if (snapshot->stage == STAGE_IDLE && is_due(cache))
        begin(cache);
    /* Stopping a record's length short keeps the round from spilling into one more page. */
    goal_bytes = min_u64(goal_bytes, most_bytes) - 128;
    while (staging_open_bytes(cache->staging) < goal_bytes) {
        if (snapshot->tagged && restate_tags(cache, snapshot->tagged))
            snapshot->tagged = NULL;
        else if (snapshot->tagged)
            continue;
        else if (snapshot->stage == STAGE_VOLUMES)
            restate_volume(cache);
        else if (snapshot->stage == STAGE_CONTAINERS)
            restate_container(cache);
        else
            break;
    }
}

void snapshot_note_members(struct cache *cache)
{
    cache->snapshot->joining &= cache->topology.joining;
}

bool snapshot_is_written(const struct cache *cache)
{
    return cache->snapshot->stage == STAGE_WRITTEN;
}

uint64_t snapshot_finish(struct cache *cache, member_set *joined)
{
    cache->snapshot->stage = STAGE_ANCHORING;
    *joined = cache->snapshot->joining;
    return cache->snapshot->first_page;
}

void snapshot_note_anchored(struct cache *cache)
{
    struct snapshot *snapshot = cache->snapshot;
    snapshot->stage = STAGE_IDLE;
    snapshot->anchored = snapshot->begun;
    snapshot->last_pages = cache->journal->head_page - snapshot->first_page;
}

void snapshot_reset(struct cache *cache)
{
    cache->snapshot->stage = STAGE_IDLE;
    cache->snapshot->last_pages = 0;
    cache->snapshot->tagged = NULL;
}

static int one_more_round(struct cache *cache)
{
    int err = commit_next(cache);
    return err || cache->state == ARRAY_UP ? err : -ENODEV;
}

static int await_anchored(struct cache *cache, uint64_t number)
{
    int err = 0;
    while (!err && cache->snapshot->anchored < number) {
        if (cache->snapshot->stage == STAGE_ANCHORING && cache->state == ARRAY_UP)
            cache_await_progress(cache, NS_PER_MS);
        else
            err = one_more_round(cache);
    }
    return err;
}

int snapshot_take(struct cache *cache)
{
    cache->snapshot->wanted = cache->snapshot->begun + 1;
    return await_anchored(cache, cache->snapshot->wanted);
}

int snapshot_tags(struct cache *cache, struct volume *volume)
{
    struct snapshot *snapshot = cache->snapshot;
    int err = 0;

    volume->tags.recorded = 0;
    snapshot->tagged = volume;
    while (!err && snapshot->tagged)
        err = one_more_round(cache);
    snapshot->tagged = NULL;
    /* One list after another must not keep a snapshot from ending. */
    if (!err && snapshot->stage != STAGE_IDLE)
        err = await_anchored(cache, snapshot->begun);
    return err ? err : commit_all(cache);
}
