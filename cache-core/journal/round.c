#include "cache-core/journal/round.h"

#include <errno.h>
#include <stdlib.h>

#include "common/sparse.h"
#include "redundancy/erasure.h"

enum {
    PREPARED_PAGES = 256
};

int round_init(struct round *round, const struct cache *cache)
{
    size_t buffers = cache->geometry.staging_buffers;
    uint64_t pages =
        journal_pages_for(journal_round_limit_bytes(array_shape(cache->array)->journal_bytes));

    /* Each copy of a strip, and each member's part of the journal, takes up to two writes. */
    round->data.ios = malloc((buffers + 1) * 2 * MAX_MEMBERS * sizeof(struct array_io));
    round->data.parity_jobs = malloc(buffers * sizeof(struct parity_job));
    round->data.begun = malloc(buffers * MAX_MEMBERS * sizeof(chunk_ref));
    round->pages = aligned_alloc(BLOCK_BYTES, (pages + 1) * BLOCK_BYTES);
    /* A container with parity has at least two strips. */
    round->parity_bytes = buffers / 2 * MAX_PARITY * cache->geometry.rows * BLOCK_BYTES;
    round->parity = sparse_alloc(round->parity_bytes);
    return round->data.ios && round->data.parity_jobs && round->data.begun && round->pages &&
                   round->parity
               ? 0
               : -ENOMEM;
}

void round_destroy(struct round *round)
{
    free(round->data.ios);
    free(round->data.parity_jobs);
    free(round->data.begun);
    free(round->pages);
    sparse_free(round->parity, round->parity_bytes);
}

static void add_parity(struct round_data *data, struct cache *cache, uint8_t *memory)
{
    uint64_t chunk_bytes = cache->geometry.rows * BLOCK_BYTES;

    for (size_t i = 0; i < data->parity_job_count; i++) {
        const struct parity_job *job = &data->parity_jobs[i];
        uint8_t *buffers[MAX_STRIPS + MAX_PARITY];

        memcpy(buffers, job->data, job->strips * sizeof(*buffers));
        for (uint32_t j = 0; j < job->parity; j++, memory += chunk_bytes) {
            buffers[job->strips + j] = memory;
            data->ios[data->io_count++] = array_chunk_io(
                cache->array, DEVICE_OP_WRITE, job->chunks[j], 0, cache->geometry.rows, memory);
        }
        if (!cache->dataless)
            erasure_encode(job->strips, job->parity, buffers, chunk_bytes);
    }
}

/* On a sparse file, each small write would also make the file system commit its own journal. */
static void prepare_space(struct round *round, struct cache *cache)
{
    const struct journal *journal = cache->journal;
    uint64_t place = round->first_page % journal->pages;
    uint64_t count = min_u64(min_u64(PREPARED_PAGES, journal->pages - place),
                             round->start_page + journal->pages - round->first_page);

    for (size_t i = 0; i < round->data.begun_count; i++)
        array_prepare(cache->array,
                      array_chunk_io(cache->array, DEVICE_OP_WRITE, round->data.begun[i], 0,
                                     cache->geometry.rows, NULL));
    if (round->first_page < round->prepared_page || round->first_page >= journal->pages)
        return;
    EACH_MEMBER (member, round->members) {
        struct array_io ios[2];
        journal_ios(journal, member, DEVICE_OP_WRITE, round->first_page, count, NULL, ios);
        array_prepare(cache->array, ios[0]);
    }
    round->prepared_page = round->first_page + count;
}

int round_write(struct round *round, struct cache *cache)
{
    const struct journal *journal = cache->journal;
    struct round_data *data = &round->data;
    uint64_t pages = journal_pages_for(round->record_bytes);

    if (round->first_page + pages > round->start_page + journal->pages)
        return -ENOSPC;
    add_parity(data, cache, round->parity);

    journal_encode_round(journal, round->first_page, round->number, round->records,
                         round->record_bytes, round->pages);
    EACH_MEMBER (member, array_readable(cache->array))
        data->io_count += journal_ios(journal, member, DEVICE_OP_WRITE, round->first_page, pages,
                                      round->pages, data->ios + data->io_count);
    if (round->for_client && !array_lease_due(cache->array, true))
        prepare_space(round, cache);
    return array_write_round(cache->array, data->ios, data->io_count);
}
