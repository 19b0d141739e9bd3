#include "recovery/strip-image.h"

#include <errno.h>

#include "cache-core/flash/codec.h"
#include "cache-core/flash/summary.h"
#include "cache-core/journal/staging.h"
#include "redundancy/salvage.h"

enum {
    BUSY_RUN_ROWS = 16,
    IDLE_RUN_ROWS = 256,
    MAX_REREADS = 3,
    GAP_ROWS = 4, /* reading across a gap this short is cheaper than another request */
};

#define LONGEST_REST_NS (20 * NS_PER_MS)

static bool counts(const struct strip_image *image, uint32_t row)
{
    return image->whole || image->states[row] != ROW_UNUSED;
}

/* Finds the next run of rows that count. Returns its end, which equals `*first` if there is none.
 */
static uint32_t next_run(const struct strip_image *image, uint32_t *first)
{
    uint32_t rows = image->cache->geometry.rows;

    while (*first < rows && !counts(image, *first))
        ++*first;
    uint32_t limit =
        min_u32(rows, *first + (cache_is_busy(image->cache) ? BUSY_RUN_ROWS : IDLE_RUN_ROWS));
    uint32_t end = *first;
    for (uint32_t row = *first; row < limit && row <= end + GAP_ROWS; row++) {
        if (counts(image, row))
            end = row + 1;
    }
    return end;
}

static void make_way(const struct strip_image *image, uint64_t start_ns)
{
    struct cache *cache = image->cache;
    if (image->rest_factor && cache_is_busy(cache) && !cache->interrupted)
        runtime_sleep(cache->runtime, min_u64((cache_now_ns(cache) - start_ns) * image->rest_factor,
                                              LONGEST_REST_NS));
}

static uint8_t *row_bytes(const struct strip_image *image, uint32_t row)
{
    return image->bytes + row * BLOCK_BYTES;
}

static int transfer(const struct strip_image *image, enum device_op op, chunk_ref chunk,
                    uint32_t first, uint32_t end, uint8_t *bytes)
{
    struct array_io io = array_chunk_io(image->cache->array, op, chunk, first, end - first, bytes);
    array_run(image->cache->array, &io, 1);
    return io.result;
}

static void read_run(const struct strip_image *image, chunk_ref chunk, uint32_t first, uint32_t end,
                     uint8_t *bytes, bool *unread)
{
    bool failed = transfer(image, DEVICE_OP_READ, chunk, first, end, bytes);
    if (failed)
        array_blame(image->cache->array, chunk_member(chunk), false);
    for (uint32_t row = first; row < end; row++, bytes += BLOCK_BYTES)
        unread[row] = failed && transfer(image, DEVICE_OP_READ, chunk, row, row + 1, bytes);
}

struct row_check {
    const struct strip_image *image;
    uint32_t row;
};

static struct summary_place summary_place_of(const struct strip_image *image, uint32_t row)
{
    return (struct summary_place){image->container->serial,
                                  image->container->strips[image->position], row};
}

static bool verify_row(const void *context, const uint8_t *stored)
{
    const struct row_check *check = context;
    const struct strip_image *image = check->image;

    if (check->row < image->cache->geometry.data_rows)
        return codec_verify(image->cache, &image->entries[check->row], stored);
    struct summary_place place = summary_place_of(image, check->row);
    return summary_verify(image->cache, &place, stored);
}

static bool take_if_right(const struct row_check *check, const uint8_t *candidate, uint8_t *out)
{
    if (!verify_row(check, candidate))
        return false;
    memcpy(out, candidate, BLOCK_BYTES);
    return true;
}

static bool recover_row(struct strip_image *image, uint32_t row, member_set failed)
{
    struct cache *cache = image->cache;
    struct row_check check = {image, row};
    uint8_t *out = row_bytes(image, row);
    struct salvage salvage = {
        cache->array,     image->layout,           image->position,  row, verify_row, &check,
        .failed = failed, .blameless = UINT32_MAX, .no_repair = true};

    if (image->staged && (take_if_right(&check, image->staged + row * BLOCK_BYTES, out) ||
                          take_if_right(&check, staging_spare_page(cache->staging), out)))
        return true;
    int err = salvage_block(&salvage, image->spare);
    image->short_of_memory |= err == -ENOMEM;
    if (!err) {
        memcpy(out, image->spare, BLOCK_BYTES);
        return true;
    }
    if (row < cache->geometry.data_rows)
        return false;

    struct summary_place place = summary_place_of(image, row);
    LOCK_SCOPE(&cache->mutex);
    summary_build(cache, &place, out);
    return true;
}

static void check_run(struct strip_image *image, uint32_t first, uint32_t end, const bool *unread,
                      member_set source)
{
    for (uint32_t row = first; row < end; row++) {
        struct row_check check = {image, row};
        uint8_t *bytes = row_bytes(image, row);

        if (!unread[row] && (image->states[row] == ROW_UNUSED || verify_row(&check, bytes)))
            continue;
        image->source_was_wrong = true;
        if (unread[row])
            memset(bytes, 0, BLOCK_BYTES);
        if (image->states[row] == ROW_UNUSED || recover_row(image, row, source))
            continue;
        image->states[row] = ROW_LOST;
        if (unread[row])
            codec_spoil(image->cache, &image->entries[row], bytes);
    }
}

/* Unused rows go into parity, and have no checksum, so two reads in a row must agree on them. */
static void confirm_unused_rows(struct strip_image *image, uint32_t first, uint32_t end)
{
    while (first < end && image->states[first] != ROW_UNUSED)
        first++;
    while (first < end && image->states[end - 1] != ROW_UNUSED)
        end--;
    bool agreed = first == end || image->cache->dataless;

    for (uint32_t reread = 0; !agreed && reread < MAX_REREADS; reread++) {
        if (transfer(image, DEVICE_OP_READ, image->source, first, end, image->spare))
            break;
        agreed = true;
        for (uint32_t row = first; row < end; row++) {
            const uint8_t *found = image->spare + (row - first) * BLOCK_BYTES;
            if (image->states[row] != ROW_UNUSED ||
                memcmp(found, row_bytes(image, row), BLOCK_BYTES) == 0)
                continue;
            memcpy(row_bytes(image, row), found, BLOCK_BYTES);
            agreed = false;
        }
    }
    image->source_was_wrong |= !agreed;
}

/* An empty strip needs no summary, and has none if it was open at a crash. */
static void mark_used_rows(struct strip_image *image)
{
    const struct geometry *geometry = &image->cache->geometry;
    bool any_used = false;

    for (uint32_t row = 0; row < geometry->rows; row++) {
        bool used = row < geometry->data_rows ? image->entries[row].flags != 0
                                              : any_used && !image->container->unsummarised;
        image->states[row] = used ? ROW_GOOD : ROW_UNUSED;
        any_used |= used;
    }
}

void strip_image_load(struct strip_image *image, member_set source)
{
    struct cache *cache = image->cache;
    bool unread[MAX_ROWS];

    image->source = NO_CHUNK;
    if (source) {
        source = member_bit(array_pick_reader(cache->array, source));
        image->source =
            layout_copy_on(image->layout, image->position, (uint32_t)__builtin_ctz(source));
    }
    mark_used_rows(image);

    for (uint32_t first = 0, end; (end = next_run(image, &first)) > first; first = end) {
        uint64_t start_ns = cache_now_ns(cache);
        if (source) {
            read_run(image, image->source, first, end, row_bytes(image, first), unread);
        } else {
            int err = salvage_rows(cache->array, image->layout, image->position, first, end - first,
                                   row_bytes(image, first));
            image->short_of_memory |= err == -ENOMEM;
            memset(unread + first, err != 0, end - first);
        }
        check_run(image, first, end, unread, source);
        if (source && image->whole)
            confirm_unused_rows(image, first, end);
        make_way(image, start_ns);
    }
}

/* A member that fails a write is taken out, which the caller sees. */
void strip_image_write(struct strip_image *image, chunk_ref chunk)
{
    for (uint32_t first = 0, end; (end = next_run(image, &first)) > first; first = end) {
        uint64_t start_ns = cache_now_ns(image->cache);
        /* The runs may differ from those that were loaded, and old memory must not reach flash. */
        for (uint32_t row = first; row < end; row++) {
            if (!counts(image, row))
                memset(row_bytes(image, row), 0, BLOCK_BYTES);
        }
        if (transfer(image, DEVICE_OP_WRITE, chunk, first, end, row_bytes(image, first)))
            return;
        make_way(image, start_ns);
    }
}

/* The run that starts at row `first` is in the spare room. */
static bool row_differs(const struct strip_image *image, uint32_t first, uint32_t row, bool unread)
{
    struct row_check check = {image, row};
    const uint8_t *found = image->spare + (row - first) * BLOCK_BYTES;

    /* Where nothing is right, no copy is made to match another. */
    if (!counts(image, row) || (image->states[row] == ROW_LOST && !image->whole) ||
        image->cache->dataless)
        return false;
    if (image->whole && image->lost_rows[row] &&
        (image->is_parity || image->states[row] != ROW_GOOD))
        return false;
    if (unread)
        return true;
    if (memcmp(found, row_bytes(image, row), BLOCK_BYTES) == 0)
        return false;
    /* Summaries that were made at different times differ, and each is good. */
    return image->whole || row < image->cache->geometry.data_rows || !verify_row(&check, found);
}

uint32_t strip_image_compare(struct strip_image *image, chunk_ref chunk, bool mend)
{
    struct array *array = image->cache->array;
    bool unread[MAX_ROWS];
    uint32_t wrong = 0;

    for (uint32_t first = 0, end; (end = next_run(image, &first)) > first; first = end) {
        uint64_t start_ns = cache_now_ns(image->cache);
        uint32_t wrong_before = wrong;

        read_run(image, chunk, first, end, image->spare, unread);
        for (uint32_t from = first, to = first + 1; from < end; from = to++) {
            if (!row_differs(image, first, from, unread[from]))
                continue;
            while (to < end && row_differs(image, first, to, unread[to]))
                to++;
            if (mend && transfer(image, DEVICE_OP_WRITE, chunk, from, to, row_bytes(image, from)))
                return wrong;
            wrong += to - from;
        }
        if (wrong > wrong_before && !(image->blameless & member_bit(chunk_member(chunk))))
            array_blame(array, chunk_member(chunk), true);
        make_way(image, start_ns);
    }
    return wrong;
}
