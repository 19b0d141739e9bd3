/* Planning and writing a new array. */
#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "common/scratch.h"
#include "common/size.h"
#include "redundancy/array-internal.h"

#define DEFAULT_CHUNK_BYTES (2 * MIB)
#define WANTED_CHUNKS 200U
#define RING_POINTS 1024U

/* The journal is five times a snapshot that names every dirty block. On three SSDs or more, each
 * of those takes three blocks of flash. */
static uint64_t default_journal_bytes(const struct format_request *request, uint64_t total_bytes,
                                      uint64_t smallest_bytes)
{
    uint64_t entry_bytes = request->key ? 20 + sizeof(struct seal) : 20;
    uint64_t dirty_blocks = total_bytes / BLOCK_BYTES / min_u32(request->ssd_count, 3);
    uint64_t wanted_bytes = max_u64(5 * entry_bytes * dirty_blocks, MIB);
    wanted_bytes = min_u64(wanted_bytes, MAX_JOURNAL_BYTES);
    return round_up(max_u64(min_u64(wanted_bytes, smallest_bytes / 8), MIN_JOURNAL_BYTES),
                    64 * KIB);
}

/* Enough for five snapshots of the chunks alone, and something to spare. */
static uint64_t least_journal_bytes(const struct superblock *superblock, uint64_t total_bytes)
{
    uint64_t chunk_bytes = superblock->chunk_bytes;
    return round_up(8 * (total_bytes / chunk_bytes) *
                        (SNAPSHOT_CHUNK_BYTES + chunk_bytes / BLOCK_BYTES / 8),
                    64 * KIB);
}

static int check_request(const struct format_request *request, struct error *error)
{
    uint64_t chunk_bytes = request->chunk_bytes;

    if (request->ssd_count < 1 || request->ssd_count > MAX_SSDS)
        return error_set(error, EINVAL, "an array has 1 to %d SSDs, not %u", MAX_SSDS,
                         request->ssd_count);
    if (chunk_bytes && (chunk_bytes < MIN_CHUNK_BYTES || chunk_bytes > MAX_CHUNK_BYTES ||
                        (chunk_bytes & (chunk_bytes - 1))))
        return error_set(error, EINVAL, "the chunk size must be a power of two from %s to %s",
                         size_format(MIN_CHUNK_BYTES).text, size_format(MAX_CHUNK_BYTES).text);
    if (request->journal_bytes &&
        (request->journal_bytes < MIN_JOURNAL_BYTES || request->journal_bytes > MAX_JOURNAL_BYTES))
        return error_set(error, EINVAL, "the journal size must be from %s to %s",
                         size_format(MIN_JOURNAL_BYTES).text, size_format(MAX_JOURNAL_BYTES).text);
    return 0;
}

static int plan_superblock(const struct format_request *request, struct superblock *superblock,
                           struct error *error)
{
    int err = check_request(request, error);
    if (err)
        return err;

    const struct device *smallest = request->ssds[0];
    uint64_t total_bytes = 0;
    for (uint32_t i = 0; i < request->ssd_count; i++) {
        total_bytes += min_u64(request->ssds[i]->size_bytes, MAX_FLASH_BYTES + 1);
        if (request->ssds[i]->size_bytes < smallest->size_bytes)
            smallest = request->ssds[i];
    }
    if (total_bytes > MAX_FLASH_BYTES)
        return error_set(error, EFBIG, "an array holds at most %s; use smaller partitions",
                         size_format(MAX_FLASH_BYTES).text);

    *superblock = (struct superblock){.epoch = 1, .generation = 1};
    superblock->journal_bytes =
        request->journal_bytes ? round_up(request->journal_bytes, BLOCK_BYTES)
                               : default_journal_bytes(request, total_bytes, smallest->size_bytes);
    superblock->chunk_bytes = request->chunk_bytes ? request->chunk_bytes : DEFAULT_CHUNK_BYTES;
    while (!request->chunk_bytes && superblock->chunk_bytes > 2 * MIN_CHUNK_BYTES &&
           superblock_chunks_on(superblock, smallest->size_bytes) < WANTED_CHUNKS)
        superblock->chunk_bytes /= 2;
    superblock->journal_bytes =
        max_u64(superblock->journal_bytes, least_journal_bytes(superblock, total_bytes));
    if (superblock->journal_bytes > MAX_JOURNAL_BYTES)
        return error_set(error, EINVAL,
                         "chunks of %s are too small for so much flash; use larger ones",
                         size_format(superblock->chunk_bytes).text);
    err = array_check_size(superblock, smallest, error);
    if (err)
        return err;

    superblock->ring_chunks = superblock_chunks_on(superblock, smallest->size_bytes);
    superblock->ring_points = min_u32(RING_POINTS, 2 * superblock->ring_chunks);
    for (uint32_t i = 0; i < request->ssd_count; i++) {
        struct member_record *member = &superblock->members[i];
        member->state = MEMBER_ONLINE;
        member->joined_epoch = superblock->epoch;
        member->number = (uint16_t)i;
        member->chunks = superblock_chunks_on(superblock, request->ssds[i]->size_bytes);
        if (request->domains && request->domains[i])
            (void)snprintf(member->domain, sizeof(member->domain), "%s", request->domains[i]);
        superblock->peak_chunks += member->chunks;
    }
    superblock->first_chunks = superblock->peak_chunks;
    return 0;
}

int array_check_size(const struct superblock *superblock, const struct device *device,
                     struct error *error)
{
    uint64_t least_bytes =
        superblock_data_offset(superblock) + MIN_MEMBER_CHUNKS * superblock->chunk_bytes;
    if (device->size_bytes >= least_bytes)
        return 0;
    return error_set(error, ENOSPC,
                     "%s is too small (%s): with chunks of %s it needs at least %s; use a larger "
                     "device or smaller chunks",
                     device->path, size_format(device->size_bytes).text,
                     size_format(superblock->chunk_bytes).text, size_format(least_bytes).text);
}

int array_plan(const struct format_request *request, struct array_plan *plan, struct error *error)
{
    struct superblock superblock;
    int err = plan_superblock(request, &superblock, error);
    if (!err)
        *plan = (struct array_plan){superblock.chunk_bytes, superblock.journal_bytes,
                                    superblock.peak_chunks * superblock.chunk_bytes};
    return err;
}

static int write_copies(struct device *device, const struct superblock *superblock,
                        struct cipher *cipher)
{
    SCRATCH_SCOPE(block, BLOCK_BYTES);
    int err = block.bytes ? 0 : -ENOMEM;

    if (!err)
        superblock_encode(superblock, cipher, block.bytes);
    for (uint32_t copy = 0; copy < SUPERBLOCK_COPIES && !err; copy++)
        err = device_write(device, block.bytes, BLOCK_BYTES, copy * SUPERBLOCK_SPACING_BYTES);
    return err ? err : device_flush(device);
}

static int write_members(const struct format_request *request, struct superblock *superblock,
                         struct cipher *cipher, struct error *error)
{
    /* No new superblock appears while an old one is left. */
    for (uint32_t step = 0; step < 2 * request->ssd_count; step++) {
        superblock->self = step % request->ssd_count;
        struct device *device = request->ssds[superblock->self];
        int err = step < request->ssd_count ? superblock_erase(device)
                                            : write_copies(device, superblock, cipher);
        if (err)
            return error_set(error, -err, "cannot write to %s: %s; mend that and format again",
                             device->path, strerror(-err));
    }
    return 0;
}

int array_format(const struct format_request *request, struct uuid *uuid, struct error *error)
{
    struct superblock superblock;
    struct cipher *cipher = NULL;

    int err = plan_superblock(request, &superblock, error);
    if (!err && request->key)
        err = cipher_create(request->runtime, &cipher, error);
    if (err)
        return err;

    superblock.scrubbed_s = runtime_wall_s(request->runtime);
    runtime_random(request->runtime, &superblock.uuid, sizeof(superblock.uuid));
    runtime_random(request->runtime, &superblock.anchor.log_id, sizeof(uint64_t));
    for (uint32_t i = 0; i < request->ssd_count; i++)
        runtime_random(request->runtime, &superblock.members[i].token, sizeof(uint64_t));
    if (cipher) {
        superblock.encrypted = true;
        cipher_wrap(cipher, request->key, &superblock.wrapped_key);
    }

    err = write_members(request, &superblock, cipher, error);
    if (cipher)
        cipher_free(cipher);
    if (uuid)
        *uuid = superblock.uuid;
    return err;
}
