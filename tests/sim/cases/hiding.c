#include "tests/sim/cases/hiding.h"

#include <string.h>

#include "redundancy/superblock.h"

const struct range guarded = {64 * KIB, 144 * KIB};
const struct range elsewhere = {512 * KIB, BLOCK_BYTES};

struct world *serve_protected_by(uint32_t ssd_count, struct protection protection)
{
    struct shape shape = lazy_shape(ssd_count);

    shape.options.classes[CLASS_DIRTY] = protection;
    struct world *world = serve_with_sealed(&shape, guarded);
    world->past_tolerance = true;
    return world;
}

void hide_chunks(struct world *world, uint32_t slot)
{
    struct disk *disk = world->slots[slot].disk;

    world->slots[slot].harmed = true;
    disk->faults.bad_offset = JOURNAL_OFFSET + status_of(world).journal_bytes;
    disk->faults.bad_bytes = disk->device.size_bytes - disk->faults.bad_offset;
}

void show_chunks(struct world *world, uint32_t slot)
{
    world->slots[slot].disk->faults.bad_bytes = 0;
}

void take_out(struct world *world, uint32_t slot)
{
    lose_disk(world, slot);
    write_and_flush(world->volumes, elsewhere);
}

uint32_t hide_first_block(struct world *world)
{
    uint8_t block[BLOCK_BYTES];
    uint32_t holder = 0;

    assert_int_equal(device_read(engine_volume_device(world->volumes->handle), block, BLOCK_BYTES,
                                 guarded.offset),
                     0);
    for (uint32_t slot = 0; slot < world->shape.ssd_count; slot++) {
        struct disk *disk = world->slots[slot].disk;
        const uint8_t *found = memmem(disk->bytes, disk->device.size_bytes, block, BLOCK_BYTES);
        if (!found)
            continue;
        world->slots[slot].harmed = true;
        disk->faults.bad_offset = (uint64_t)(found - disk->bytes);
        disk->faults.bad_bytes = BLOCK_BYTES;
        holder = slot;
    }
    return holder;
}
