#include "cache-core/volume/read.h"

#include <errno.h>
#include <string.h>

#include "cache-core/delta/delta.h"
#include "cache-core/flash/block.h"
#include "cache-core/flash/container.h"
#include "cache-core/flash/load.h"
#include "cache-core/volume/claims.h"
#include "cache-core/volume/read-miss.h"
#include "common/scratch.h"

/* The delta layer may wait for space, so this comes after the grace period. */
static bool patch(struct volume *volume, const struct entry *entry, uint8_t *data)
{
    return !(entry->flags & ENTRY_PATCHED) ||
           !delta_patch(volume->delta, key_block(entry->key), data);
}

bool read_cached_block(struct volume *volume, uint64_t block, struct entry *entry, uint8_t *data,
                       uint8_t *unpatched)
{
    struct cache *cache = volume->cache;
    bool loaded;

    grace_ticket ticket = grace_enter(&cache->grace);
    index_find(cache->index, volume_key(volume, block), entry);
    load_blocks(cache, entry, 1, LOAD_PLAIN, data, &loaded);
    grace_leave(ticket);

    if (loaded && unpatched)
        memcpy(unpatched, data, BLOCK_BYTES);
    return loaded && patch(volume, entry, data);
}

static uint8_t wanted_sectors(const struct piece *piece, uint32_t i)
{
    return sectors_touched(piece->first + i, piece->size_bytes, piece->offset);
}

static void look_up(struct piece *piece, uint32_t i)
{
    struct volume *volume = piece->volume;
    struct entry *entry = &piece->entries[i];
    uint8_t wanted = wanted_sectors(piece, i);

    index_find(volume->cache->index, volume_key(volume, piece->first + i), entry);
    if (volume->ignores_clean && entry_is_clean(entry))
        *entry = (struct entry){.key = entry->key, .slot = NO_SLOT};
    piece->missing[i] = (entry->mask & wanted) != wanted;
    /* A prefetch has no use for what is there already. */
    if (piece->purpose == FOR_PREFETCH && !piece->missing[i])
        entry->slot = NO_SLOT;
}

/* A block loses its other copies when it is destaged, which may happen while it is being read. */
static int explain_unreadable(struct cache *cache, const struct entry *entry)
{
    struct entry now;
    index_find(cache->index, entry->key, &now);
    return now.slot == entry->slot && (now.flags & ENTRY_DIRTY) ? -EIO : -EAGAIN;
}

/* Returns -EAGAIN if the blocks should be looked up again. */
static int read_from_flash(struct piece *piece)
{
    struct cache *cache = piece->volume->cache;

    grace_ticket ticket = grace_enter(&cache->grace);
    for (uint32_t i = 0; i < piece->count; i++)
        look_up(piece, i);
    load_blocks(cache, piece->entries, piece->count, LOAD_PLAIN, piece->data, piece->loaded);
    for (uint32_t i = 0; i < piece->count && piece->purpose == FOR_CLIENT; i++) {
        const struct entry *entry = &piece->entries[i];
        if (piece->loaded[i] && !piece->missing[i]) {
            container_id_t id = slot_container_id(cache, entry->slot);
            container_note_read(container_at(cache, id));
            policy_hit(cache->policy, id, entry->slot, entry->key, piece->hint);
        }
    }
    grace_leave(ticket);

    piece->missing_count = 0;
    for (uint32_t i = 0; i < piece->count; i++) {
        const struct entry *entry = &piece->entries[i];
        piece->loaded[i] =
            piece->loaded[i] && patch(piece->volume, entry, piece->data + i * BLOCK_BYTES);
        if (entry->slot != NO_SLOT && !piece->loaded[i]) {
            /* The backend's copy of a dirty sector is old, and is never served in its place. */
            if ((entry->flags & ENTRY_DIRTY) && (entry->mask & wanted_sectors(piece, i)))
                return explain_unreadable(cache, entry);
            piece->missing[i] = true;
        }
        piece->missing_count += piece->missing[i];
    }
    return 0;
}

static int read_blocks(struct piece *piece)
{
    struct volume *volume = piece->volume;

    int err;
    do
        err = read_from_flash(piece);
    while (err == -EAGAIN);
    if (!err && piece->purpose == FOR_CLIENT) {
        if (piece->missing_count < piece->count)
            volume->read_hit_blocks += piece->count - piece->missing_count;
        if (piece->missing_count)
            volume->read_miss_blocks += piece->missing_count;
    }
    return err || !piece->missing_count ? err : read_misses(piece);
}

/* The caller has claimed the piece. `buffer` is NULL for a fetch. */
static int read_piece(struct volume *volume, enum purpose purpose, const struct policy_hint *hint,
                      uint8_t *buffer, uint64_t size_bytes, uint64_t offset)
{
    struct span span = span_of(size_bytes, offset);
    struct piece piece;

    piece.volume = volume;
    piece.purpose = purpose;
    piece.hint = hint;
    piece.offset = offset;
    piece.size_bytes = size_bytes;
    piece.first = span.first;
    piece.count = (uint32_t)(span.end - span.first);
    piece.data = buffer;
    if (buffer && size_bytes == piece.count * BLOCK_BYTES)
        return read_blocks(&piece);

    SCRATCH_SCOPE(whole, piece.count * BLOCK_BYTES);
    piece.data = whole.bytes;
    int err = whole.bytes ? read_blocks(&piece) : -ENOMEM;
    if (!err && buffer && !volume->cache->dataless)
        memcpy(buffer, whole.bytes + offset % BLOCK_BYTES, size_bytes);
    return err;
}

static int read_pieces(struct volume *volume, enum purpose purpose, const struct policy_hint *hint,
                       uint8_t *buffer, uint64_t size_bytes, uint64_t offset)
{
    for (uint64_t done = 0; done < size_bytes;) {
        uint64_t step = piece_bytes(size_bytes - done, offset + done);
        CLAIM_SCOPE(volume->claims, span_of(step, offset + done), false);
        int err =
            read_piece(volume, purpose, hint, buffer ? buffer + done : NULL, step, offset + done);
        if (!err && !buffer)
            err = cache_check_cancel(volume->cache, NULL);
        if (err)
            return err;
        done += step;
    }
    return 0;
}

int volume_read(struct volume *volume, void *buffer, uint64_t size_bytes, uint64_t offset)
{
    struct policy_hint hint =
        policy_request(volume->cache->policy, volume->record.id, size_bytes, offset, false);
    return read_pieces(volume, FOR_CLIENT, &hint, buffer, size_bytes, offset);
}

int volume_fetch(struct volume *volume, uint64_t size_bytes, uint64_t offset, bool only_if_room)
{
    return read_pieces(volume, only_if_room ? FOR_REFETCH : FOR_PREFETCH, NULL, NULL, size_bytes,
                       offset);
}

int read_claimed(struct volume *volume, void *buffer, uint64_t size_bytes, uint64_t offset)
{
    return read_piece(volume, FOR_WRITER, NULL, buffer, size_bytes, offset);
}
