/* An NBD client whose writes change a given share of a block, which fio cannot do.
 *
 * usage: change-blocks URI BLOCKS fill
 *        change-blocks URI BLOCKS REQUESTS READ-PERCENT CHANGE-PERCENT fixed|moving
 *
 * `fill` gives the blocks their first contents. The other form keeps 16 requests in flight on
 * blocks chosen by Zipf's law, checks what it reads, and prints the mean response time in seconds.
 * A write puts noise in one run of bytes, which is the same for each block or moves each time.
 */
#include <libnbd.h>
#include <math.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/checksum.h"
#include "common/runtime.h"
#include "common/units.h"

#define ZIPF_EXPONENT 1.0001

enum {
    DEPTH = 16
};

struct slot {
    struct load *load;
    bool busy;
    bool checks; /* a read that no write to its block has overlapped */
    bool is_write;
    uint64_t block;
    uint64_t began_ns;
    uint8_t bytes[BLOCK_BYTES];
};

struct load {
    struct nbd_handle *nbd;
    uint64_t blocks;
    uint64_t read_percent;
    uint64_t change_bytes;
    bool moving;
    uint64_t draws;
    uint8_t *image;
    double *cumulative; /* by rank */
    uint64_t *block_of_rank;
    bool *in_doubt; /* two writes to the block have been in flight together */
    uint64_t waited_ns;
    struct slot slots[DEPTH];
};

static _Noreturn void fail(const char *reason)
{
    (void)fprintf(stderr, "change-blocks: %s\n", reason);
    exit(1);
}

static void *allocate(size_t count, size_t size_bytes)
{
    void *memory = calloc(count, size_bytes);
    if (!memory)
        fail("out of memory");
    return memory;
}

static uint64_t draw(struct load *load)
{
    return hash_u64(++load->draws);
}

static void make_noise(struct load *load, uint8_t *bytes, uint64_t size_bytes)
{
    for (uint64_t at = 0; at < size_bytes; at += sizeof(uint64_t)) {
        uint64_t word = draw(load);
        memcpy(bytes + at, &word, min_u64(sizeof(word), size_bytes - at));
    }
}

static void rank_blocks(struct load *load)
{
    double sum = 0;

    load->cumulative = allocate(load->blocks, sizeof(*load->cumulative));
    load->block_of_rank = allocate(load->blocks, sizeof(*load->block_of_rank));
    for (uint64_t rank = 0; rank < load->blocks; rank++) {
        uint64_t other = draw(load) % (rank + 1);
        load->block_of_rank[rank] = load->block_of_rank[other];
        load->block_of_rank[other] = rank;
        load->cumulative[rank] = sum += pow((double)(rank + 1), -ZIPF_EXPONENT);
    }
}

static uint64_t choose_block(struct load *load)
{
    double target = ldexp((double)draw(load), -64) * load->cumulative[load->blocks - 1];
    uint64_t low = 0;

    for (uint64_t high = load->blocks - 1; low < high;) {
        uint64_t middle = (low + high) / 2;
        if (load->cumulative[middle] < target)
            low = middle + 1;
        else
            high = middle;
    }
    return load->block_of_rank[low];
}

static int complete(void *context, int *error)
{
    struct slot *slot = context;
    struct load *load = slot->load;

    if (*error)
        fail(strerror(*error));
    if (slot->checks &&
        memcmp(slot->bytes, load->image + slot->block * BLOCK_BYTES, BLOCK_BYTES) != 0)
        fail("a read gave wrong data");
    load->waited_ns += runtime_now_ns(runtime_system()) - slot->began_ns;
    slot->busy = false;
    return 1;
}

static void note_overlaps(struct load *load, struct slot *slot)
{
    bool overlaps_write = false;

    for (struct slot *other = load->slots; other < load->slots + DEPTH; other++) {
        if (other->busy && other->block == slot->block) {
            overlaps_write |= other->is_write;
            other->checks &= !slot->is_write;
        }
    }
    if (slot->is_write)
        load->in_doubt[slot->block] = overlaps_write;
    slot->checks = !slot->is_write && !overlaps_write && !load->in_doubt[slot->block];
}

static void change_block(struct load *load, struct slot *slot)
{
    uint8_t *block = load->image + slot->block * BLOCK_BYTES;
    uint64_t place = load->moving ? draw(load) : hash_u64(slot->block);

    make_noise(load, block + place % (BLOCK_BYTES - load->change_bytes + 1), load->change_bytes);
    memcpy(slot->bytes, block, BLOCK_BYTES);
}

static void issue(struct load *load, struct slot *slot)
{
    nbd_completion_callback done = {.callback = complete, .user_data = slot};

    slot->load = load;
    slot->block = choose_block(load);
    slot->is_write = draw(load) % 100 >= load->read_percent;
    note_overlaps(load, slot);
    if (slot->is_write)
        change_block(load, slot);
    slot->busy = true;
    slot->began_ns = runtime_now_ns(runtime_system());

    uint64_t offset = slot->block * BLOCK_BYTES;
    if ((slot->is_write ? nbd_aio_pwrite(load->nbd, slot->bytes, BLOCK_BYTES, offset, done, 0)
                        : nbd_aio_pread(load->nbd, slot->bytes, BLOCK_BYTES, offset, done, 0)) < 0)
        fail(nbd_get_error());
}

static void play(struct load *load, uint64_t requests)
{
    load->in_doubt = allocate(load->blocks, sizeof(*load->in_doubt));
    rank_blocks(load);

    for (uint64_t left = requests; left || nbd_aio_in_flight(load->nbd) > 0;) {
        for (struct slot *slot = load->slots; left && slot < load->slots + DEPTH; slot++) {
            if (!slot->busy) {
                issue(load, slot);
                left--;
            }
        }
        if (nbd_aio_in_flight(load->nbd) > 0 && nbd_poll(load->nbd, -1) < 0)
            fail(nbd_get_error());
    }
    printf("%.9f\n", (double)load->waited_ns / (double)requests / NS_PER_S);
}

static void fill(struct load *load)
{
    uint64_t size_bytes = load->blocks * BLOCK_BYTES;

    for (uint64_t at = 0; at < size_bytes; at += MIB) {
        if (nbd_pwrite(load->nbd, load->image + at, min_u64(MIB, size_bytes - at), at, 0) < 0)
            fail(nbd_get_error());
    }
}

int main(int argc, char **argv)
{
    static struct load load;

    if (argc != 4 && argc != 7)
        fail("wrong usage; see the top of change-blocks.c");
    load.nbd = nbd_create();
    if (!load.nbd || nbd_connect_uri(load.nbd, argv[1]) < 0)
        fail(nbd_get_error());
    load.blocks = max_u64(strtoull(argv[2], NULL, 10), 1);
    load.image = allocate(load.blocks, BLOCK_BYTES);
    make_noise(&load, load.image, load.blocks * BLOCK_BYTES);

    if (argc == 4) {
        fill(&load);
    } else {
        load.read_percent = strtoull(argv[4], NULL, 10);
        load.change_bytes = min_u64(strtoull(argv[5], NULL, 10), 100) * BLOCK_BYTES / 100;
        load.moving = strcmp(argv[6], "moving") == 0;
        play(&load, strtoull(argv[3], NULL, 10));
    }
    nbd_shutdown(load.nbd, 0);
    nbd_close(load.nbd);
    return 0;
}
