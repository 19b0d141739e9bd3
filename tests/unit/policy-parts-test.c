/* The policy's parts, each by itself: the ghost cache, the stream follower and the queue. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "cache-core/policy/ghost.h"
#include "cache-core/policy/queue.h"
#include "cache-core/policy/scatter.h"
#include "cache-core/policy/streams.h"
#include "common/units.h"

enum {
    FLASH_BLOCKS = 16384
};

static uint32_t count_known(const struct ghost *ghost, block_key_t first, uint32_t count)
{
    uint32_t known = 0;
    for (uint32_t i = 0; i < count; i++)
        known += ghost_recall(ghost, first + i) > 0;
    return known;
}

static void ghost_keeps_caps_and_forgets_a_note(void **state)
{
    struct ghost ghost;
    (void)state;
    assert_int_equal(ghost_init(&ghost, FLASH_BLOCKS), 0);
    for (block_key_t key = 0; key < 1000; key++) {
        ghost_note(&ghost, key, 3);
        assert_int_equal(ghost_recall(&ghost, key), 3);
        ghost_note(&ghost, key, 1000);
        assert_int_equal(ghost_recall(&ghost, key), GHOST_NOTE_MAX);
        ghost_note(&ghost, key, 0);
        assert_int_equal(ghost_recall(&ghost, key), 0);
    }
    ghost_destroy(&ghost);
}

static void ghost_knows_the_last_cacheful_and_few_strangers(void **state)
{
    struct ghost ghost;
    (void)state;
    assert_int_equal(ghost_init(&ghost, FLASH_BLOCKS), 0);
    for (block_key_t key = 0; key < 8 * FLASH_BLOCKS; key++)
        ghost_note(&ghost, key, 1);
    assert_true(count_known(&ghost, 7 * FLASH_BLOCKS, FLASH_BLOCKS) > FLASH_BLOCKS * 9 / 10);
    assert_true(count_known(&ghost, 0, FLASH_BLOCKS) < FLASH_BLOCKS * 2 / 100);
    ghost_destroy(&ghost);
}

static void streams_are_followed_side_by_side_through_noise(void **state)
{
    struct streams *streams = streams_create(FLASH_BLOCKS);
    uint64_t draws = 0;
    (void)state;
    for (uint64_t run_bytes = 0; run_bytes < 100 * MIB; run_bytes += 128 * KIB) {
        for (uint32_t i = 0; i < 24; i++) {
            uint64_t offset = (i / 4) * GIB + run_bytes;
            assert_int_equal(streams_follow(streams, i % 2, 128 * KIB, offset, i & 2), run_bytes);
            streams_follow(streams, 0, BLOCK_BYTES, hash_u64(++draws) % GIB * BLOCK_BYTES, false);
        }
    }
    streams_free(streams);
}

static void a_stream_survives_reordering(void **state)
{
    static const uint32_t order[] = {0, 3, 1, 7, 2, 6, 5, 4};
    struct streams *streams = streams_create(FLASH_BLOCKS);
    (void)state;
    for (uint32_t i = 0; i < 1024; i++) {
        uint64_t offset = (i / 8 * 8 + order[i % 8]) * 256 * KIB;
        assert_int_equal(streams_follow(streams, 0, 256 * KIB, offset, false), offset);
    }
    streams_free(streams);
}

static void random_requests_make_no_long_stream(void **state)
{
    (void)state;
    for (uint64_t size_bytes = BLOCK_BYTES; size_bytes <= MIB; size_bytes *= 4) {
        struct streams *streams = streams_create(FLASH_BLOCKS);
        uint32_t in_long_runs = 0;
        for (uint64_t i = 0; i < 20000; i++) {
            uint64_t offset = round_down(hash_u64(i) % (256 * MIB), size_bytes);
            in_long_runs += streams_follow(streams, 0, size_bytes, offset, false) >= 32 * MIB;
        }
        assert_in_range(in_long_runs, 0, 100);
        streams_free(streams);
    }
}

static void rereading_one_place_is_no_stream(void **state)
{
    struct streams *streams = streams_create(FLASH_BLOCKS);
    (void)state;
    for (uint32_t i = 0; i < 1000; i++)
        assert_int_equal(streams_follow(streams, 0, MIB, 5 * MIB, false), 0);
    streams_free(streams);
}

static void queue_gives_the_earliest_after_any_changes(void **state)
{
    enum {
        CONTAINERS = 50
    };
    uint64_t times[CONTAINERS] = {0}; /* 0: absent */
    struct queue queue;
    (void)state;
    assert_int_equal(queue_init(&queue, CONTAINERS), 0);
    for (uint64_t step = 1; step < 20000; step++) {
        container_id_t container = scatter_place(hash_u64(step), CONTAINERS);
        times[container] = hash_u64(~step) % 3 ? hash_u64(step) % 1000 + 1 : 0;
        if (times[container])
            queue_put(&queue, container, times[container]);
        else
            queue_remove(&queue, container);

        for (container_id_t other = 0; other < CONTAINERS; other++) {
            assert_int_equal(queue_holds(&queue, other), times[other] != 0);
            if (times[other]) {
                assert_int_equal(queue_time(&queue, other), times[other]);
                assert_true(times[queue_first(&queue)] <= times[other]);
            }
        }
    }
    queue_destroy(&queue);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(ghost_keeps_caps_and_forgets_a_note),
        cmocka_unit_test(ghost_knows_the_last_cacheful_and_few_strangers),
        cmocka_unit_test(streams_are_followed_side_by_side_through_noise),
        cmocka_unit_test(a_stream_survives_reordering),
        cmocka_unit_test(random_requests_make_no_long_stream),
        cmocka_unit_test(rereading_one_place_is_no_stream),
        cmocka_unit_test(queue_gives_the_earliest_after_any_changes),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
