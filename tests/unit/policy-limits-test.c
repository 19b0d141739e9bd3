/* The wear limit and the volumes' shares. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "common/units.h"
#include "tests/support/toy-loads.h"

#define QUANTUM_NS (300 * NS_PER_S)

enum {
    QUANTA_PER_DAY = 288,
    QUOTA_BLOCKS = 512, /* per quantum */
};

static struct toy_cache *create_limited(enum eviction eviction, double limit_dwpd, bool cutoff)
{
    struct toy_cache *toy = toy_create(eviction);
    toy_set_options(toy, &(struct cache_options){.eviction = eviction,
                                                 .wear_limit_dwpd = limit_dwpd,
                                                 .wear_cutoff = cutoff});
    return toy;
}

static struct toy_cache *create_with_quota(void)
{
    return create_limited(EVICTION_LRU, (double)QUOTA_BLOCKS * QUANTA_PER_DAY / TOY_BLOCKS, false);
}

static void spend(struct toy_cache *toy, uint32_t blocks)
{
    toy->written_blocks += blocks;
    toy_pass_time(toy, 0);
}

/* On which of its reads a new block is admitted; 0 for never. */
static uint32_t reads_until_admitted(struct toy_cache *toy, uint64_t block)
{
    for (uint32_t reads = 0; reads < 10; reads++) {
        if (toy_read(toy, 0, block))
            return reads;
    }
    return 0;
}

static void admission_narrows_with_each_quota_of_debt(void **state)
{
    static const uint32_t expected_reads[] = {1, 1, 2, 3, 0};
    struct toy_cache *toy = create_with_quota();
    (void)state;
    spend(toy, QUOTA_BLOCKS / 2);
    for (uint32_t step = 0; step < COUNT_OF(expected_reads); step++) {
        assert_int_equal(toy_write(toy, 0, 1000 + step), step == 0);
        assert_int_equal(policy_may_wear(toy->policy), step == 0);
        assert_int_equal(reads_until_admitted(toy, step), expected_reads[step]);
        spend(toy, QUOTA_BLOCKS);
    }
    toy_pass_time(toy, 5 * QUANTUM_NS);
    assert_true(toy_write(toy, 0, 2000));
    toy_free(toy);
}

static void a_much_read_block_is_still_overwritten_in_debt(void **state)
{
    struct toy_cache *toy = create_limited(
        EVICTION_ADAPTIVE, (double)QUOTA_BLOCKS * QUANTA_PER_DAY / TOY_BLOCKS, false);
    (void)state;
    for (uint32_t i = 0; i < 4; i++)
        toy_read(toy, 0, i / 3);
    spend(toy, QUOTA_BLOCKS * 3 / 2);
    assert_true(toy_write(toy, 0, 0));
    assert_false(toy_write(toy, 0, 1));
    toy_free(toy);
}

static uint32_t hits_in_a_week(bool cutoff)
{
    struct toy_cache *toy = create_limited(EVICTION_LRU, 1, cutoff);
    struct toy_load load = {.count = 30 * TOY_BLOCKS, .zipf = true};
    uint32_t hits = 0;
    for (uint32_t quantum = 0; quantum < 7 * QUANTA_PER_DAY; quantum++) {
        for (uint32_t i = 0; i < 120; i++) {
            hits += toy_read_next(toy, &load);
            toy_pass_time(toy, QUANTUM_NS / 120);
        }
    }
    assert_in_range(toy->written_blocks, 7 * TOY_BLOCKS * 98 / 100, 7 * TOY_BLOCKS * 102 / 100);
    toy_free(toy);
    return hits;
}

static void a_week_keeps_its_quota_with_more_hits_than_a_cutoff(void **state)
{
    (void)state;
    assert_true(hits_in_a_week(false) > hits_in_a_week(true));
}

static void debt_survives_a_restart_and_is_paid_off_by_time(void **state)
{
    struct toy_cache *before = create_with_quota();
    (void)state;
    spend(before, 10 * QUOTA_BLOCKS);
    struct wear_account account = policy_wear_account(before->policy);
    toy_free(before);

    for (uint64_t quanta = 0; quanta <= 12; quanta += 4) {
        struct toy_cache *after = create_with_quota();
        toy_pass_time(after, quanta * QUANTUM_NS);
        policy_restore_wear(after->policy, account);
        assert_int_equal(toy_write(after, 0, 0), quanta == 12);
        toy_free(after);
    }
}

static void a_long_rest_saves_a_week_of_credit_at_most(void **state)
{
    struct toy_cache *toy = create_limited(EVICTION_LRU, 1, false);
    (void)state;
    toy_pass_time(toy, QUANTUM_NS * QUANTA_PER_DAY * 365);
    assert_in_range(policy_wear_account(toy->policy).credit_bytes, BLOCK_BYTES * TOY_BLOCKS * 7 - 1,
                    BLOCK_BYTES * TOY_BLOCKS * 7);
    toy_free(toy);
}

static void lifting_the_limit_forgives_the_debt(void **state)
{
    struct toy_cache *toy = create_with_quota();
    (void)state;
    spend(toy, 100 * QUOTA_BLOCKS);
    toy_set_options(toy, &(struct cache_options){.eviction = EVICTION_LRU});
    assert_true(toy_write(toy, 0, 0));
    toy_free(toy);
}

static struct toy_cache *create_shared(enum eviction eviction, struct volume_options second)
{
    struct toy_cache *toy = toy_create(eviction);
    toy_set_volume(toy, 1, second);
    return toy;
}

static uint32_t quiet_hits_beside(enum eviction eviction, uint32_t noisy_blocks)
{
    struct toy_cache *toy = create_shared(eviction, (struct volume_options){0});
    struct toy_load noisy = {.count = noisy_blocks};
    struct toy_load quiet = {.volume = 1, .count = TOY_BLOCKS * 4 / 10};
    uint32_t hits = 0;
    toy_read_many(toy, &quiet, 5 * quiet.count);
    for (uint32_t i = 0; i < 2 * TOY_BLOCKS; i++) {
        hits += toy_read_next(toy, &quiet);
        toy_read_many(toy, &noisy, 20);
    }
    assert_true(policy_volume_pressure(toy->policy, 0) > policy_volume_pressure(toy->policy, 1));
    toy_free(toy);
    return hits * 100 / (2 * TOY_BLOCKS);
}

static void a_quiet_volume_keeps_its_hits_beside_a_noisy_one(void **state)
{
    (void)state;
    for (enum eviction eviction = 0; eviction <= EVICTION_LRU; eviction++) {
        assert_in_range(quiet_hits_beside(eviction, 3 * TOY_BLOCKS), 95, 100);
        assert_in_range(quiet_hits_beside(eviction, 50 * TOY_BLOCKS), 95, 100);
    }
}

static void an_idle_volume_yields_to_one_that_hits(void **state)
{
    (void)state;
    for (enum eviction eviction = 0; eviction <= EVICTION_LRU; eviction++) {
        struct toy_cache *toy = create_shared(eviction, (struct volume_options){0});
        struct toy_load first = {.count = TOY_BLOCKS * 8 / 10};
        struct toy_load second = {.volume = 1, .count = TOY_BLOCKS * 7 / 10};
        toy_read_many(toy, &first, 20 * TOY_BLOCKS);
        toy_read_many(toy, &second, 30 * TOY_BLOCKS);
        assert_in_range(toy_read_many(toy, &second, TOY_BLOCKS), 90, 100);
        assert_true(policy_volume_share(toy->policy, 1) > policy_volume_share(toy->policy, 0));
        toy_free(toy);
    }
}

static void a_minimum_holds_for_an_idle_volume(void **state)
{
    (void)state;
    for (enum eviction eviction = 0; eviction <= EVICTION_LRU; eviction++) {
        struct volume_options options = {.min_cache_bytes = TOY_BLOCKS / 4 * BLOCK_BYTES};
        struct toy_cache *toy = create_shared(eviction, options);
        struct toy_load busy = {.count = 2 * TOY_BLOCKS};
        for (uint32_t block = 0; block < TOY_BLOCKS / 2; block++) {
            toy_write(toy, 1, block);
            toy_read_next(toy, &busy);
        }
        for (uint32_t i = 0; i < 20 * TOY_BLOCKS; i++) {
            toy_read_next(toy, &busy);
            toy_write(toy, 0, toy_next_block(&busy));
        }
        assert_in_range(toy->held_blocks[1], TOY_BLOCKS / 4 * 95 / 100, TOY_BLOCKS / 3);
        toy_free(toy);
    }
}

static void minimums_beyond_the_cache_leave_it_working(void **state)
{
    struct volume_options options = {.min_cache_bytes = TIB};
    struct toy_cache *toy = create_shared(EVICTION_ADAPTIVE, options);
    (void)state;
    toy_set_volume(toy, 0, options);
    for (uint32_t block = 0; block < 8 * TOY_BLOCKS; block++)
        assert_true(toy_write(toy, block % 2, block));
    assert_true(toy->written_blocks < 2 * 8 * TOY_BLOCKS);
    toy_free(toy);
}

static void a_maximum_holds_while_the_contents_turn_over(void **state)
{
    (void)state;
    for (enum eviction eviction = 0; eviction <= EVICTION_LRU; eviction++) {
        struct volume_options options = {.max_cache_bytes = TOY_BLOCKS / 4 * BLOCK_BYTES};
        struct toy_cache *toy = create_shared(eviction, options);
        struct toy_load other = {.count = TOY_BLOCKS / 4};
        struct toy_load later = {.volume = 1, .first = 8 * TOY_BLOCKS, .count = TOY_BLOCKS / 8};
        for (uint32_t block = 0; block < 4 * TOY_BLOCKS; block++) {
            toy_read(toy, 1, block);
            toy_read_next(toy, &other);
            assert_in_range(toy->held_blocks[1], 0, TOY_BLOCKS / 4);
        }
        toy_read_many(toy, &later, 10 * later.count);
        assert_in_range(toy_cached_percent(toy, &later), 90, 100);
        assert_in_range(toy_cached_percent(toy, &other), 95, 100);
        toy_free(toy);
    }
}

static void lowering_a_maximum_frees_the_space(void **state)
{
    struct toy_cache *toy = toy_create(EVICTION_ADAPTIVE);
    struct toy_load load = {.count = TOY_BLOCKS};
    (void)state;
    toy_read_many(toy, &load, 4 * TOY_BLOCKS);
    toy_set_volume(toy, 0, (struct volume_options){.max_cache_bytes = 512 * BLOCK_BYTES});
    toy_pass_time(toy, NS_PER_S);
    assert_in_range(toy->held_blocks[0], 400, 512);
    toy_free(toy);
}

static void a_maximum_that_cannot_be_met_causes_no_copying(void **state)
{
    struct toy_cache *toy = create_shared(EVICTION_ADAPTIVE, (struct volume_options){0});
    (void)state;
    for (uint32_t block = 0; block < 8 * TOY_CONTAINER_BLOCKS; block++)
        toy_write(toy, block < 4 * TOY_CONTAINER_BLOCKS, block);
    for (container_id_t id = 0; id < 4; id++)
        toy->containers[id].pinned = true;
    toy_set_volume(toy, 1, (struct volume_options){.max_cache_bytes = BLOCK_BYTES});
    for (uint32_t block = 0; block < TOY_BLOCKS; block++)
        assert_false(toy_write(toy, 1, TOY_BLOCKS + block));
    assert_int_equal(toy->reclaims, 0);
    toy_free(toy);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(admission_narrows_with_each_quota_of_debt),
        cmocka_unit_test(a_much_read_block_is_still_overwritten_in_debt),
        cmocka_unit_test(a_week_keeps_its_quota_with_more_hits_than_a_cutoff),
        cmocka_unit_test(debt_survives_a_restart_and_is_paid_off_by_time),
        cmocka_unit_test(a_long_rest_saves_a_week_of_credit_at_most),
        cmocka_unit_test(lifting_the_limit_forgives_the_debt),
        cmocka_unit_test(a_quiet_volume_keeps_its_hits_beside_a_noisy_one),
        cmocka_unit_test(an_idle_volume_yields_to_one_that_hits),
        cmocka_unit_test(a_minimum_holds_for_an_idle_volume),
        cmocka_unit_test(minimums_beyond_the_cache_leave_it_working),
        cmocka_unit_test(a_maximum_holds_while_the_contents_turn_over),
        cmocka_unit_test(lowering_a_maximum_frees_the_space),
        cmocka_unit_test(a_maximum_that_cannot_be_met_causes_no_copying),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
