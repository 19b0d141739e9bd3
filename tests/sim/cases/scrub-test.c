/* What a scrub reads and mends. */
#include <string.h>

#include "common/scratch.h"
#include "recovery/engine-internal.h"
#include "tests/sim/cases/hiding.h"

static uint32_t takes_left = UINT32_MAX;

struct scratch __real_scratch_take_shared(size_t size_bytes);
struct scratch __wrap_scratch_take_shared(size_t size_bytes);

struct scratch __wrap_scratch_take_shared(size_t size_bytes)
{
    return takes_left-- ? __real_scratch_take_shared(size_bytes)
                        : (struct scratch){NULL, size_bytes};
}

static struct scrub_status scrub(struct world *world)
{
    struct scrub_status result;

    assert_int_equal(engine_scrub(world->engine, NULL, &result, NULL), 0);
    assert_int_equal(result.lost_blocks, 0);
    return result;
}

static uint64_t bytes_read(struct world *world)
{
    struct engine_status status = status_of(world);
    uint64_t sum = 0;

    for (uint32_t i = 0; i < status.member_count; i++)
        sum += status.members[i].read_bytes;
    return sum;
}

/* Returns whether the disk has a copy of that block of `guarded`. */
static bool corrupt_copy(struct world *world, uint32_t slot, uint64_t block)
{
    struct disk *disk = world->slots[slot].disk;
    uint8_t bytes[BLOCK_BYTES];

    assert_int_equal(device_read(engine_volume_device(world->volumes->handle), bytes, BLOCK_BYTES,
                                 guarded.offset + block * BLOCK_BYTES),
                     0);
    const uint8_t *found = memmem(disk->bytes, disk->device.size_bytes, bytes, BLOCK_BYTES);
    if (found) {
        world->slots[slot].harmed = true;
        disk_corrupt(disk, 1, (uint64_t)(found - disk->bytes));
    }
    return found;
}

static void each_copy_is_read_once(void **state)
{
    (void)state;
    for (uint8_t copies = 1; copies <= 3; copies++) {
        struct world *world = serve_protected_by(3, (struct protection){copies, 0});
        const struct geometry *geometry = &world->engine->cache->geometry;
        uint64_t strips = guarded.size_bytes / BLOCK_BYTES / geometry->data_rows;
        uint64_t before = bytes_read(world);

        scrub(world);
        assert_int_equal(bytes_read(world) - before,
                         copies * strips * geometry->rows * BLOCK_BYTES);
        world_destroy(world);
    }
}

/* One of them is the copy that the others are compared with. */
static void whichever_copy_is_wrong_is_mended(void **state)
{
    (void)state;
    for (uint32_t wrong = 0; wrong < 3; wrong++) {
        struct world *world = serve_protected_by(3, (struct protection){3, 0});

        assert_true(corrupt_copy(world, wrong, 5));
        assert_true(corrupt_copy(world, wrong, guarded.size_bytes / BLOCK_BYTES - 1));
        assert_int_equal(scrub(world).repaired_blocks, 2);
        lose_disk(world, (wrong + 1) % 3);
        lose_disk(world, (wrong + 2) % 3);
        assert_int_equal(read_blocks(world->volumes, guarded), 0);
        world_destroy(world);
    }
}

static void a_container_that_finds_no_memory_is_scrubbed_later(void **state)
{
    const uint32_t buffers = 3 + 2 + 2; /* the strips, the parity, and what they share */

    (void)state;
    for (uint32_t refused = 0; refused < buffers; refused++) {
        struct world *world = serve_protected_by(5, (struct protection){1, 2});
        uint32_t corrupted = 0;

        for (uint32_t slot = 0; slot < 5 && !corrupted; slot++)
            corrupted += corrupt_copy(world, slot, 0);
        takes_left = refused;
        assert_int_equal(scrub(world).repaired_blocks, 1);
        assert_true(takes_left > buffers);
        world_destroy(world);
    }
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_copy_is_read_once),
        cmocka_unit_test(whichever_copy_is_wrong_is_mended),
        cmocka_unit_test(a_container_that_finds_no_memory_is_scrubbed_later),
    };

    cases_start(argc, argv);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
