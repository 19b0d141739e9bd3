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

uint64_t find_copy(struct world *world, uint32_t slot, uint64_t offset)
{
    const struct disk *disk = world->slots[slot].disk;
    uint8_t bytes[BLOCK_BYTES];

    assert_int_equal(
        device_read(engine_volume_device(world->volumes->handle), bytes, BLOCK_BYTES, offset), 0);
    const uint8_t *found = memmem(disk->bytes, disk->device.size_bytes, bytes, BLOCK_BYTES);
    return found ? (uint64_t)(found - disk->bytes) : 0;
}

uint32_t hide_first_block(struct world *world)
{
    uint64_t offsets[SHAPE_MAX_SSDS];
    uint32_t count = world->shape.ssd_count;
    uint32_t holder = 0;

    /* All are found first, since a read of a hidden copy would mend it. */
    for (uint32_t slot = 0; slot < count; slot++)
        offsets[slot] = find_copy(world, slot, guarded.offset);
    for (uint32_t slot = 0; slot < count; slot++) {
        struct disk *disk = world->slots[slot].disk;
        if (!offsets[slot])
            continue;
        world->slots[slot].harmed = true;
        disk->faults.bad_offset = offsets[slot];
        disk->faults.bad_bytes = BLOCK_BYTES;
        holder = slot;
    }
    return holder;
}
