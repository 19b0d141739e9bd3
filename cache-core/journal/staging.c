#include "cache-core/journal/staging.h"

#include <assert.h>
#include <errno.h>
#include <stdatomic.h>
#include <stdlib.h>

#include "cache-core/journal/journal.h"
#include "common/checksum.h"
#include "common/sparse.h"

/* "LARDSTG1". Staging never leaves its machine, so it is in that machine's byte order. */
#define STAGING_MAGIC UINT64_C(0x314754534452414c)

enum {
    MAX_BUFFERS = 128
};

/* The file: this page, the spare page, the records of two rounds, and the buffers. */
struct header {
    _Atomic uint64_t magic;
    struct uuid uuid;
    uint64_t log_id;
    uint64_t epoch;
    _Atomic uint64_t written_round;
    struct {
        _Atomic uint64_t number;
        _Atomic uint64_t extent; /* the records' checksum, and below it their size */
    } rounds[2];
    _Atomic uint32_t strips[MAX_BUFFERS];
};

struct staging {
    uint8_t *memory;
    size_t size_bytes;
    bool is_private;
    struct uuid uuid;
    size_t round_bytes;
    size_t chunk_bytes;
    uint32_t buffers;
    struct header *header; /* at the start of `memory`, or of `early` until it is adopted */
    uint8_t *early;
    uint32_t open;
};

static size_t round_bytes(uint64_t journal_bytes)
{
    return round_up(journal_round_limit_bytes(journal_bytes), BLOCK_BYTES);
}

static size_t buffers_offset(size_t one_round_bytes)
{
    return 2 * BLOCK_BYTES + 2 * one_round_bytes;
}

uint64_t staging_bytes(const struct geometry *geometry, uint64_t journal_bytes)
{
    return buffers_offset(round_bytes(journal_bytes)) +
           (uint64_t)geometry->staging_buffers * geometry->rows * BLOCK_BYTES;
}

static uint8_t *records_of(const struct staging *staging, const struct header *header,
                           uint64_t round)
{
    return (uint8_t *)header + 2 * BLOCK_BYTES + round % 2 * staging->round_bytes;
}

int staging_open(const struct geometry *geometry, const struct array_shape *shape,
                 struct staging_store *store, struct staging **opened, struct error *error)
{
    struct staging *staging = calloc(1, sizeof(*staging));
    void *memory = NULL;
    if (!staging)
        return error_set(error, ENOMEM, "out of memory for staging");

    staging->size_bytes = staging_bytes(geometry, shape->journal_bytes);
    staging->is_private = !store;
    staging->uuid = shape->uuid;
    staging->round_bytes = round_bytes(shape->journal_bytes);
    staging->chunk_bytes = shape->chunk_bytes;
    staging->buffers = geometry->staging_buffers;
    staging->early = sparse_alloc(buffers_offset(staging->round_bytes));
    staging->header = (struct header *)staging->early;
    *opened = staging;

    int err = store ? store->map(store, staging->size_bytes, &memory, error) : 0;
    staging->memory = store ? memory : sparse_alloc(staging->size_bytes);
    if (!err && (!staging->memory || !staging->early))
        err = error_set(error, ENOMEM, "out of memory for staging");
    return err;
}

void staging_close(struct staging *staging)
{
    if (!staging)
        return;
    if (staging->is_private)
        sparse_free(staging->memory, staging->size_bytes);
    sparse_free(staging->early, buffers_offset(staging->round_bytes));
    free(staging);
}

static uint64_t empty_extent(uint64_t round)
{
    return hash_u64(round) << 32;
}

static uint64_t extend(uint64_t extent, const void *bytes, size_t size_bytes)
{
    uint64_t checksum = checksum_bytes((uint32_t)(extent >> 32), bytes, size_bytes);
    return checksum << 32 | ((uint32_t)extent + size_bytes);
}

int staging_find_past(const struct staging *staging, uint64_t log_id, struct staged_past *past)
{
    const struct header *header = (const struct header *)staging->memory;

    if (header->magic != STAGING_MAGIC || header->log_id != log_id ||
        memcmp(&header->uuid, &staging->uuid, sizeof(header->uuid)) != 0)
        return -ENOENT;

    past->written_round = header->written_round;
    for (uint64_t i = 0; i < 2; i++) {
        uint64_t round = past->written_round + 1 + i;
        const uint8_t *records = records_of(staging, header, round);
        uint64_t extent = header->rounds[round % 2].extent;
        size_t size_bytes = (uint32_t)extent;

        /* The second may not have begun, or may have been beginning. */
        if (i == 1 && header->rounds[round % 2].number == round - 2)
            size_bytes = 0;
        else if (header->rounds[round % 2].number != round || size_bytes > staging->round_bytes ||
                 extend(empty_extent(round), records, size_bytes) != extent)
            return -EBADMSG;
        past->rounds[i] = decoder_over(records, size_bytes);
    }
    return 0;
}

const uint8_t *staging_past_strip(const struct staging *staging, uint32_t strip)
{
    const struct header *header = (const struct header *)staging->memory;
    for (uint32_t i = 0; i < staging->buffers; i++) {
        if (header->strips[i] == strip)
            return staging_buffer(staging, i);
    }
    return NULL;
}

void staging_adopt(struct staging *staging, uint64_t log_id, uint64_t open_round, uint64_t epoch,
                   bool continued)
{
    struct header *header = (struct header *)staging->memory;

    header->magic = 0;
    header->uuid = staging->uuid;
    header->log_id = log_id;
    header->epoch = continued ? header->epoch : epoch;
    header->written_round = open_round - 1;
    header->rounds[(open_round - 1) % 2].number = open_round - 1;
    for (size_t i = 0; i < MAX_BUFFERS; i++)
        header->strips[i] = NO_STRIP;
    staging->header = header;
    staging_begin_round(staging, open_round);
    header->magic = STAGING_MAGIC;

    sparse_free(staging->early, buffers_offset(staging->round_bytes));
    staging->early = NULL;
}

uint64_t staging_epoch(const struct staging *staging)
{
    return staging->header->epoch;
}

uint8_t *staging_buffer(const struct staging *staging, uint32_t number)
{
    return staging->memory + buffers_offset(staging->round_bytes) + number * staging->chunk_bytes;
}

void staging_assign(struct staging *staging, uint32_t number, uint32_t strip)
{
    /* A buffer that had this strip's number before must not be taken for it. */
    for (uint32_t i = 0; i < staging->buffers; i++) {
        if (staging->header->strips[i] == strip)
            staging->header->strips[i] = NO_STRIP;
    }
    staging->header->strips[number] = strip;
}

uint8_t *staging_spare_page(const struct staging *staging)
{
    return staging->memory + BLOCK_BYTES;
}

void staging_begin_round(struct staging *staging, uint64_t round)
{
    staging->open = round % 2;
    staging->header->rounds[staging->open].extent = empty_extent(round);
    staging->header->rounds[staging->open].number = round;
}

size_t staging_open_bytes(const struct staging *staging)
{
    return (uint32_t)atomic_load_explicit(&staging->header->rounds[staging->open].extent,
                                          memory_order_relaxed);
}

void staging_append(struct staging *staging, const void *record, size_t size_bytes)
{
    _Atomic uint64_t *extent = &staging->header->rounds[staging->open].extent;
    size_t used_bytes = staging_open_bytes(staging);

    assert(used_bytes + size_bytes <= staging->round_bytes);
    memcpy(records_of(staging, staging->header, staging->open) + used_bytes, record, size_bytes);
    atomic_store_explicit(extent, extend(*extent, record, size_bytes), memory_order_release);
    /* Nor may a later store, into a slot that this record frees, come before it. */
    atomic_signal_fence(memory_order_seq_cst);
}

const uint8_t *staging_round(const struct staging *staging, uint64_t round, size_t *size_bytes)
{
    *size_bytes = (uint32_t)staging->header->rounds[round % 2].extent;
    return records_of(staging, staging->header, round);
}

void staging_note_written(struct staging *staging, uint64_t round)
{
    staging->header->written_round = round;
}
