/* The RAID and its delta layer on real threads, which the simulator does not have. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "cache-core/delta/delta.h"
#include "common/checksum.h"
#include "common/devices/memory.h"
#include "common/units.h"
#include "redundancy/raid/raid.h"

enum {
    MEMBERS = 5,
    WRITERS = 4,
    BLOCKS = 256,
    SHELF_SLOTS = 1024,
    BUDGET_PAGES = 64,
};

struct memory_shelf {
    struct shelf shelf;
    _Atomic uint32_t numbers[SHELF_SLOTS]; /* plus one; 0: free */
    uint8_t pages[SHELF_SLOTS][BLOCK_BYTES];
};

struct stand {
    struct memory_shelf shelf;
    struct device *members[MEMBERS + 1];
    struct raid *raid;
    struct delta *delta;
    uint8_t model[BLOCKS][BLOCK_BYTES];
    _Atomic uint32_t next_writer;
    _Atomic uint64_t requests;
    _Atomic uint64_t failures;
    _Atomic bool stopping;
};

/* The two logs' pages are consecutive and few, so their numbers do not collide. */
static size_t slot_of(uint32_t page)
{
    return (page * 2 + (page >> 31)) % SHELF_SLOTS;
}

static int shelf_put(struct shelf *shelf, uint32_t page, const void *block)
{
    struct memory_shelf *memory = (struct memory_shelf *)shelf;
    memcpy(memory->pages[slot_of(page)], block, BLOCK_BYTES);
    memory->numbers[slot_of(page)] = page + 1;
    return 0;
}

static int shelf_get(struct shelf *shelf, uint32_t page, void *block)
{
    struct memory_shelf *memory = (struct memory_shelf *)shelf;
    if (memory->numbers[slot_of(page)] != page + 1)
        return -ENOENT;
    memcpy(block, memory->pages[slot_of(page)], BLOCK_BYTES);
    return 0;
}

static int shelf_drop(struct shelf *shelf, uint32_t page)
{
    ((struct memory_shelf *)shelf)->numbers[slot_of(page)] = 0;
    return 0;
}

static int shelf_commit(struct shelf *shelf)
{
    (void)shelf;
    return 0;
}

static void shelf_list(struct shelf *shelf, void (*visit)(void *, uint32_t), void *context)
{
    for (size_t slot = 0; slot < SHELF_SLOTS; slot++) {
        uint32_t number = ((struct memory_shelf *)shelf)->numbers[slot];
        if (number)
            visit(context, number - 1);
    }
}

static uint64_t shelf_budget(struct shelf *shelf)
{
    (void)shelf;
    return BUDGET_PAGES;
}

static bool shelf_endangered(struct shelf *shelf)
{
    (void)shelf;
    return false;
}

static bool make_request(struct stand *stand, uint64_t block, uint64_t roll)
{
    struct device *device = delta_device(stand->delta);
    uint8_t *current = stand->model[block];
    uint8_t data[BLOCK_BYTES];

    if (device_read(device, data, BLOCK_BYTES, block * BLOCK_BYTES) ||
        memcmp(data, current, BLOCK_BYTES) != 0)
        return false;
    for (size_t at = roll % 3000, end = at + 900; at < end; at++)
        data[at] = (uint8_t)hash_u64(roll + at);

    int err = roll % 8 ? delta_write(stand->delta, block, current, data)
                       : device_write(device, data, BLOCK_BYTES, block * BLOCK_BYTES);
    bool patches_right =
        delta_patch(stand->delta, block, current) != 0 || memcmp(current, data, BLOCK_BYTES) == 0;
    memcpy(current, data, BLOCK_BYTES);
    return !err && patches_right && (roll % 61 || !device_flush(device));
}

/* The writers' blocks are interleaved, so that they share rows and stripes. */
static void *write_blocks(void *argument)
{
    struct stand *stand = argument;
    uint64_t writer = stand->next_writer++;

    for (uint64_t count = writer << 32; !stand->stopping; count++) {
        uint64_t roll = hash_u64(count);
        uint64_t group = (roll >> 32) % (BLOCKS / WRITERS);
        uint64_t block = group * WRITERS + (writer + group) % WRITERS;

        stand->failures += !make_request(stand, block, roll);
        stand->requests++;
    }
    return NULL;
}

static void *do_background_work(void *argument)
{
    struct stand *stand = argument;
    struct raid_status status;

    for (uint64_t count = 0; !stand->stopping; count++) {
        raid_step(stand->raid);
        delta_step(stand->delta, count % 16 == 0);
        raid_status(stand->raid, &status);
        delta_status(stand->delta);
        runtime_sleep(runtime_system(), 200 * NS_PER_US);
    }
    return NULL;
}

static void let_requests_pass(struct stand *stand)
{
    for (uint64_t goal = stand->requests + 500; stand->requests < goal;)
        runtime_sleep(runtime_system(), NS_PER_MS);
}

static struct stand *open_stand(void)
{
    struct stand *stand = calloc(1, sizeof(*stand));
    struct uuid uuid;

    assert_non_null(stand);
    stand->shelf.shelf = (struct shelf){shelf_put,  shelf_get,    shelf_drop,      shelf_commit,
                                        shelf_list, shelf_budget, shelf_endangered};
    for (size_t i = 0; i <= MEMBERS; i++)
        stand->members[i] = memory_device_create("member", 640 * KIB);

    struct raid_format_request format = {runtime_system(), stand->members, MEMBERS, 6, 16 * KIB};
    struct raid_setup setup = {runtime_system(), stand->members, MEMBERS, false, true};
    assert_int_equal(raid_format(&format, &uuid, NULL), 0);
    assert_int_equal(raid_open(&setup, &stand->raid, NULL), 0);

    struct delta_setup deltas = {runtime_system(), stand->raid, &stand->shelf.shelf,
                                 default_volume_options, 1};
    assert_int_equal(delta_open(&deltas, &stand->delta, NULL), 0);
    assert_int_equal(raid_wait(stand->raid, NULL, NULL), 0);
    return stand;
}

static void close_stand(struct stand *stand)
{
    assert_int_equal(delta_stop(stand->delta), 0);
    assert_int_equal(raid_stop(stand->raid), 0);
    delta_free(stand->delta);
    raid_free(stand->raid);
    for (size_t i = 0; i <= MEMBERS; i++)
        device_close(stand->members[i]);
    free(stand);
}

static void writers_the_cleaner_and_the_operator_share_a_raid(void **state)
{
    (void)state;
    struct stand *stand = open_stand();
    struct volume_options synced = default_volume_options;
    struct raid_scrub_status scrub;
    pthread_t threads[WRITERS + 1];

    for (size_t i = 0; i <= WRITERS; i++)
        pthread_create(&threads[i], NULL, i ? write_blocks : do_background_work, stand);
    let_requests_pass(stand);
    assert_int_equal(raid_replace(stand->raid, "member2", stand->members[MEMBERS], NULL, NULL), 0);
    assert_int_equal(raid_wait(stand->raid, NULL, NULL), 0);
    let_requests_pass(stand);
    synced.delta_sync = true;
    delta_set_options(stand->delta, &synced);
    let_requests_pass(stand);
    assert_int_equal(delta_drain(stand->delta), 0);
    assert_int_equal(raid_scrub(stand->raid, NULL, &scrub, NULL), 0);
    stand->stopping = true;
    for (size_t i = 0; i <= WRITERS; i++)
        pthread_join(threads[i], NULL);

    assert_int_equal(stand->failures + scrub.repaired_blocks, 0);
    assert_true(delta_status(stand->delta).deferred_writes > 500);
    assert_int_equal(delta_drain(stand->delta), 0);
    assert_int_equal(raid_scrub(stand->raid, NULL, &scrub, NULL), 0);
    assert_int_equal(scrub.repaired_blocks, 0);
    close_stand(stand);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(writers_the_cleaner_and_the_operator_share_a_raid),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
