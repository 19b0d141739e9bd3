/* What a scrub, a rebuild and a read from parity ask of the SSDs, and what they mend. */
#include <errno.h>
#include <stdlib.h>

#include "cache-core/volume/volume-shelf.h"
#include "common/scratch.h"
#include "recovery/engine-internal.h"
#include "tests/sim/cases/hiding.h"
#include "tests/sim/report.h"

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
    uint64_t offset = find_copy(world, slot, guarded.offset + block * BLOCK_BYTES);

    if (offset) {
        world->slots[slot].harmed = true;
        disk_corrupt(world->slots[slot].disk, 1, offset);
    }
    return offset;
}

/* One read of one byte gives a wrong bit, though the disk holds the right one. */
static struct {
    struct device_ops ops;
    const struct device_ops *real;
    uint64_t offset;
    uint32_t reads_left;
} misread;

static int read_wrongly_once(struct device *device, void *buffer, uint64_t size_bytes,
                             uint64_t offset)
{
    int err = misread.real->read(device, buffer, size_bytes, offset);

    if (!err && misread.offset - offset < size_bytes && misread.reads_left && !--misread.reads_left)
        ((uint8_t *)buffer)[misread.offset - offset] ^= 1;
    return err;
}

/* Overwrites the first block of `guarded`, whose row will be misread. Returns that row's slot. */
static uint32_t misread_a_dead_row(struct world *world, uint32_t which_read)
{
    uint32_t slot = 0;

    while (!(misread.offset = find_copy(world, slot, guarded.offset)))
        assert_true(++slot < world->shape.ssd_count);
    write_and_flush(world->volumes, (struct range){guarded.offset, BLOCK_BYTES});

    struct device *device = &world->slots[slot].disk->device;
    misread.real = device->ops;
    misread.ops = *device->ops;
    misread.ops.read = read_wrongly_once;
    misread.reads_left = which_read;
    device->ops = &misread.ops;
    return slot;
}

static struct world *serve_in_large_chunks(uint32_t ssd_count, struct protection protection,
                                           struct range range)
{
    struct shape shape = large_shape(ssd_count, 48 * MIB);

    shape.chunk_bytes = MIB;
    shape.volumes[0].size_bytes = range.offset + range.size_bytes;
    shape.options.classes[CLASS_DIRTY] = protection;
    return serve_with_sealed(&shape, range);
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

/* Beside a busy client, a strip is read in many runs. */
static void a_wrong_row_far_into_a_strip_is_mended(void **state)
{
    const struct range data = {guarded.offset, 200 * BLOCK_BYTES};

    (void)state;
    for (uint32_t wrong = 0; wrong < 2; wrong++) {
        struct world *world = serve_in_large_chunks(2, (struct protection){2, 0}, data);

        assert_true(corrupt_copy(world, wrong, 37));
        assert_int_equal(scrub(world).repaired_blocks, 1);
        lose_disk(world, 1 - wrong);
        assert_int_equal(read_blocks(world->volumes, data), 0);
        world_destroy(world);
    }
}

static void a_scrub_that_misreads_a_dead_row_leaves_the_parity_alone(void **state)
{
    (void)state;
    for (uint32_t which_read = 1; which_read <= 2; which_read++) {
        struct world *world = serve_protected_by(5, (struct protection){1, 2});

        misread_a_dead_row(world, which_read);
        assert_int_equal(scrub(world).repaired_blocks, 0);
        assert_int_equal(misread.reads_left, 0);
        world_destroy(world);
    }
}

static void a_rebuild_that_misreads_a_dead_row_makes_the_right_parity(void **state)
{
    (void)state;
    for (uint32_t other = 1; other < 5; other++) {
        struct world *world = serve_protected_by(5, (struct protection){1, 2});
        uint32_t lost = (misread_a_dead_row(world, 1) + other) % 5;

        take_out(world, lost);
        assert_true(member_add(world));
        assert_true(member_wait_whole(world));
        assert_int_equal(misread.reads_left, 0);
        assert_int_equal(scrub(world).repaired_blocks, 0);
        world_destroy(world);
    }
}

/* A slice that came out wrong would be made again block by block. */
static void a_long_read_from_parity_takes_few_requests(void **state)
{
    const struct range data = {0, 600 * BLOCK_BYTES};
    const uint64_t size_bytes = 150 * BLOCK_BYTES;
    struct world *world = serve_in_large_chunks(4, (struct protection){1, 2}, data);
    uint8_t *buffer = must_allocate(size_bytes);
    uint64_t reads = 0;
    uint32_t slot = 0;

    (void)state;
    while (!find_copy(world, slot, 0))
        assert_true(++slot < 4);
    lose_disk(world, slot);
    write_and_flush(world->volumes, (struct range){data.size_bytes - BLOCK_BYTES, BLOCK_BYTES});

    for (uint32_t i = 0; i < 4; i++)
        reads -= world->slots[i].disk->reads;
    assert_int_equal(
        device_read(engine_volume_device(world->volumes->handle), buffer, size_bytes, 0), 0);
    for (uint32_t i = 0; i < 4; i++)
        reads += world->slots[i].disk->reads;
    assert_int_equal(world->engine->cache->reconstructed_blocks, size_bytes / BLOCK_BYTES);
    assert_in_range(reads, 2, 8);
    free(buffer);
    world_destroy(world);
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

/* `larder lost` would list nothing for them, and there would be nothing to accept. */
static void old_delta_pages_are_no_lost_blocks_when_only_the_log_is_left(void **state)
{
    struct shape shape = lazy_shape(1);
    uint8_t page[BLOCK_BYTES] = {1};
    (void)state;

    shape.features |= FEATURE_LOG;
    shape.options.classes[CLASS_DIRTY] = (struct protection){1, 0};
    struct world *world = serve(&shape);
    struct shelf *shelf = &world->volumes->handle->shelf;

    volume_shelf_init(world->volumes->handle);
    for (uint32_t i = 0; i < 12; i++)
        assert_int_equal(shelf->put(shelf, i, page), 0);
    assert_int_equal(shelf->commit(shelf), 0);
    scrub(world);

    world->past_tolerance = true;
    lose_disk(world, 0);
    assert_int_equal(shelf->drop(shelf, 11), 0);
    assert_int_equal(shelf->commit(shelf), 0);
    settle(world);
    assert_int_equal(shelf->get(shelf, 0, page), -EIO);
    assert_int_equal(status_of(world).lost_bytes, 0);
    scrub(world);
    world_destroy(world);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_copy_is_read_once),
        cmocka_unit_test(whichever_copy_is_wrong_is_mended),
        cmocka_unit_test(a_wrong_row_far_into_a_strip_is_mended),
        cmocka_unit_test(a_scrub_that_misreads_a_dead_row_leaves_the_parity_alone),
        cmocka_unit_test(a_rebuild_that_misreads_a_dead_row_makes_the_right_parity),
        cmocka_unit_test(a_long_read_from_parity_takes_few_requests),
        cmocka_unit_test(a_container_that_finds_no_memory_is_scrubbed_later),
        cmocka_unit_test(old_delta_pages_are_no_lost_blocks_when_only_the_log_is_left),
    };

    cases_start(argc, argv);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
