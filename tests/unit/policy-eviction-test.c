/* What each eviction policy admits and keeps. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "common/units.h"
#include "tests/support/toy-loads.h"

enum {
    FAR_BLOCK = 16 * TOY_BLOCKS
};

/* Reads blocks once each, in an order that is no stream. */
static void scan(struct toy_cache *toy, uint32_t first, uint32_t count)
{
    for (uint64_t i = 0; i < count; i++)
        toy_read(toy, 0, first + i * 1009 % count);
}

static void write_range(struct toy_cache *toy, uint32_t first, uint32_t count)
{
    for (uint32_t i = 0; i < count; i++)
        assert_true(toy_write(toy, 0, first + i));
}

static void a_cache_with_room_admits_everything(void **state)
{
    (void)state;
    for (enum eviction eviction = 0; eviction <= EVICTION_LRU; eviction++) {
        struct toy_cache *toy = toy_create(eviction);
        struct toy_load all = {.count = TOY_BLOCKS * 9 / 10};
        scan(toy, 0, all.count);
        assert_int_equal(toy_cached_percent(toy, &all), 100);
        toy_free(toy);
    }
}

static void a_stream_bypasses_from_the_cutoff_on(void **state)
{
    struct toy_cache *toy = toy_create(EVICTION_ADAPTIVE);
    (void)state;
    toy_set_volume(toy, 0, (struct volume_options){.sequential_cutoff_bytes = 100 * BLOCK_BYTES});
    for (uint32_t block = 0; block < 1000; block++) {
        toy_read(toy, 0, block);
        toy_read(toy, 0, FAR_BLOCK + block);
    }
    assert_int_equal(toy->held_blocks[0], 200);
    toy_free(toy);
}

static void a_full_cache_refuses_no_write(void **state)
{
    (void)state;
    for (enum eviction eviction = 0; eviction <= EVICTION_LRU; eviction++) {
        struct toy_cache *toy = toy_create(eviction);
        struct toy_load load = {.count = 8 * TOY_BLOCKS, .zipf = true};
        toy_read_many(toy, &load, 8 * TOY_BLOCKS);
        write_range(toy, 0, 3 * TOY_BLOCKS);
        toy_free(toy);
    }
}

static void a_scan_leaves_the_working_set(void **state)
{
    (void)state;
    for (enum eviction eviction = EVICTION_ADAPTIVE; eviction <= EVICTION_PANNIER; eviction++) {
        struct toy_cache *toy = toy_create(eviction);
        struct toy_load working = {.count = TOY_BLOCKS * 6 / 10};
        toy_read_many(toy, &working, 6 * working.count);
        scan(toy, FAR_BLOCK, 10 * TOY_BLOCKS);
        assert_in_range(toy_cached_percent(toy, &working), 95, 100);
        toy_free(toy);
    }
}

static void a_new_working_set_displaces_an_old_one(void **state)
{
    (void)state;
    for (enum eviction eviction = 0; eviction <= EVICTION_LRU; eviction++) {
        struct toy_cache *toy = toy_create(eviction);
        struct toy_load old = {.count = TOY_BLOCKS};
        struct toy_load new = {.first = FAR_BLOCK, .count = TOY_BLOCKS * 4 / 10};
        toy_read_many(toy, &old, 30 * old.count);
        toy_read_many(toy, &new, 6 * new.count);
        assert_in_range(toy_read_many(toy, &new, new.count), 90, 100);
        toy_free(toy);
    }
}

static void adaptive_has_more_hits_than_lru_for_a_third_of_the_writes(void **state)
{
    uint32_t hits[EVICTION_LRU + 1];
    uint64_t writes[EVICTION_LRU + 1];
    (void)state;
    for (enum eviction eviction = 0; eviction <= EVICTION_LRU; eviction++) {
        struct toy_cache *toy = toy_create(eviction);
        struct toy_load load = {.count = 20 * TOY_BLOCKS, .zipf = true};
        hits[eviction] = toy_read_many(toy, &load, 40 * TOY_BLOCKS);
        writes[eviction] = toy->written_blocks;
        toy_free(toy);
    }
    assert_true(hits[EVICTION_ADAPTIVE] > hits[EVICTION_LRU] + 2);
    assert_true(writes[EVICTION_ADAPTIVE] < writes[EVICTION_LRU] / 3);
    assert_true(hits[EVICTION_PANNIER] > hits[EVICTION_LRU] + 2);
    assert_true(writes[EVICTION_PANNIER] < writes[EVICTION_LRU]);
}

static void adaptive_keeps_part_of_a_loop_that_does_not_fit(void **state)
{
    struct toy_cache *toy = toy_create(EVICTION_ADAPTIVE);
    uint32_t hits = 0;
    (void)state;
    for (uint32_t lap = 0; lap < 10; lap++)
        scan(toy, 0, TOY_BLOCKS * 3 / 2);
    for (uint64_t i = 0; i < TOY_BLOCKS * 3 / 2; i++)
        hits += toy_read(toy, 0, i * 1009 % (TOY_BLOCKS * 3 / 2));
    assert_in_range(hits, TOY_BLOCKS * 2 / 3, TOY_BLOCKS);
    toy_free(toy);
}

static void adaptive_learns_to_admit_blocks_that_are_read_just_twice(void **state)
{
    struct toy_cache *toy = toy_create(EVICTION_ADAPTIVE);
    uint32_t count = 16 * TOY_BLOCKS;
    uint32_t lag = TOY_BLOCKS / 8;
    uint32_t hits = 0;
    (void)state;
    for (uint64_t i = lag; i < count; i++) {
        toy_read(toy, 0, i * 1009 % count);
        hits += toy_read(toy, 0, (i - lag) * 1009 % count);
    }
    assert_in_range(hits, count * 8 / 10, count);
    toy_free(toy);
}

/* Fills the cache, reads one block of the oldest container, and writes  blocks. */
static struct toy_cache *hit_once_then_write(enum eviction eviction, uint32_t more)
{
    struct toy_cache *toy = toy_create(eviction);
    write_range(toy, 0, TOY_BLOCKS * 9 / 10);
    assert_true(toy_read(toy, 0, 0));
    write_range(toy, FAR_BLOCK, more);
    return toy;
}

static void lru_spares_a_container_for_one_lap_after_a_hit(void **state)
{
    struct toy_cache *toy = hit_once_then_write(EVICTION_LRU, TOY_BLOCKS / 2);
    (void)state;
    assert_int_equal(toy_container_of(toy, 0, 1), 0);
    assert_int_equal(toy_container_of(toy, 0, TOY_CONTAINER_BLOCKS), NO_CONTAINER);
    write_range(toy, 2 * FAR_BLOCK, TOY_BLOCKS);
    assert_int_equal(toy_container_of(toy, 0, 0), NO_CONTAINER);
    toy_free(toy);
}

static void s2lru_protects_a_container_after_one_hit(void **state)
{
    struct toy_cache *toy = hit_once_then_write(EVICTION_S2LRU, 4 * TOY_BLOCKS);
    (void)state;
    assert_int_equal(toy_container_of(toy, 0, 1), 0);
    toy_free(toy);
}

static void pannier_copies_a_lone_hit_forward_instead_of_promoting(void **state)
{
    struct toy_cache *toy = hit_once_then_write(EVICTION_PANNIER, TOY_BLOCKS / 2);
    (void)state;
    assert_int_not_equal(toy_container_of(toy, 0, 0), NO_CONTAINER);
    assert_int_equal(toy_container_of(toy, 0, 1), NO_CONTAINER);
    toy_free(toy);
}

static void pannier_splits_a_container_that_one_busy_block_keeps_alive(void **state)
{
    struct toy_cache *toy = toy_create(EVICTION_PANNIER);
    struct toy_load busy = {.first = TOY_CONTAINER_BLOCKS, .count = TOY_BLOCKS * 6 / 10};
    (void)state;
    write_range(toy, 0, busy.first + busy.count);
    for (uint32_t i = 0; i < 6 * TOY_BLOCKS; i++) {
        write_range(toy, FAR_BLOCK + i, 1);
        toy_read_many(toy, &busy, 4);
        assert_true(toy_read(toy, 0, 0));
    }
    assert_int_equal(toy_container_of(toy, 0, 1), NO_CONTAINER);
    toy_free(toy);
}

static void a_hollow_container_goes_before_older_full_ones(void **state)
{
    (void)state;
    for (enum eviction eviction = EVICTION_ADAPTIVE; eviction <= EVICTION_PANNIER; eviction++) {
        struct toy_cache *toy = toy_create(eviction);
        uint32_t hollow = 100 * TOY_CONTAINER_BLOCKS;
        write_range(toy, 0, TOY_BLOCKS * 9 / 10);
        write_range(toy, 0, TOY_BLOCKS * 9 / 10);
        write_range(toy, hollow + 1, TOY_CONTAINER_BLOCKS - 1);
        write_range(toy, FAR_BLOCK, TOY_BLOCKS / 4);
        assert_int_equal(toy_container_of(toy, 0, hollow), NO_CONTAINER);
        toy_free(toy);
    }
}

static void no_policy_takes_a_container_that_cannot_go(void **state)
{
    (void)state;
    for (enum eviction eviction = 0; eviction <= EVICTION_LRU; eviction++) {
        struct toy_cache *toy = toy_create(eviction);
        struct toy_load pinned = {.count = TOY_BLOCKS / 2};
        write_range(toy, 0, pinned.count);
        for (container_id_t id = 0; id < TOY_CONTAINERS / 2; id++)
            toy->containers[id].pinned = true;
        write_range(toy, FAR_BLOCK, 4 * TOY_BLOCKS);
        assert_int_equal(toy_cached_percent(toy, &pinned), 100);
        toy_free(toy);
    }
}

static void the_policy_changes_while_the_cache_stays_warm(void **state)
{
    struct toy_cache *toy = toy_create(EVICTION_LRU);
    struct toy_load load = {.count = 8 * TOY_BLOCKS, .zipf = true};
    (void)state;
    toy_read_many(toy, &load, 8 * TOY_BLOCKS);
    for (uint32_t change = 0; change < 32; change++) {
        toy_set_options(toy, &(struct cache_options){.eviction = hash_u64(change) % 4});
        assert_in_range(toy_read_many(toy, &load, TOY_BLOCKS), 60, 100);
    }
    toy_free(toy);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_cache_with_room_admits_everything),
        cmocka_unit_test(a_stream_bypasses_from_the_cutoff_on),
        cmocka_unit_test(a_full_cache_refuses_no_write),
        cmocka_unit_test(a_scan_leaves_the_working_set),
        cmocka_unit_test(a_new_working_set_displaces_an_old_one),
        cmocka_unit_test(adaptive_has_more_hits_than_lru_for_a_third_of_the_writes),
        cmocka_unit_test(adaptive_keeps_part_of_a_loop_that_does_not_fit),
        cmocka_unit_test(adaptive_learns_to_admit_blocks_that_are_read_just_twice),
        cmocka_unit_test(lru_spares_a_container_for_one_lap_after_a_hit),
        cmocka_unit_test(s2lru_protects_a_container_after_one_hit),
        cmocka_unit_test(pannier_copies_a_lone_hit_forward_instead_of_promoting),
        cmocka_unit_test(pannier_splits_a_container_that_one_busy_block_keeps_alive),
        cmocka_unit_test(a_hollow_container_goes_before_older_full_ones),
        cmocka_unit_test(no_policy_takes_a_container_that_cannot_go),
        cmocka_unit_test(the_policy_changes_while_the_cache_stays_warm),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
