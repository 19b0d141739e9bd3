/* How data is shared among SSDs, and how little of it moves. */
#include "tests/sim/cases/steps.h"

#define DATA_BYTES (24 * MIB)

static const struct range all = {0, DATA_BYTES};

static struct world *serve_clean_data(const uint64_t sizes_mib[4])
{
    struct shape shape = lazy_shape(4);

    for (size_t i = 0; i < 4; i++)
        shape.ssd_bytes[i] = sizes_mib[i] * MIB;
    shape.journal_bytes = MIB;
    shape.options.parity_budget_percent = 0;
    shape.volumes[0].size_bytes = DATA_BYTES;

    struct world *world = serve(&shape);
    audit_all_data(world);
    settle(world);
    assert_int_equal(status_of(world).cached_bytes, DATA_BYTES);
    return world;
}

static uint64_t total_used_bytes(const struct engine_status *status)
{
    uint64_t used_bytes = 0;

    for (uint32_t i = 0; i < status->member_count; i++)
        used_bytes += status->members[i].used_bytes;
    return used_bytes;
}

static void assert_share_follows_weight(const struct engine_status *status, uint32_t member)
{
    uint64_t total_bytes = 0;

    for (uint32_t i = 0; i < status->member_count; i++)
        total_bytes += status->members[i].size_bytes;

    uint64_t due = total_used_bytes(status) * status->members[member].size_bytes / total_bytes;
    assert_in_range(status->members[member].used_bytes, due * 9 / 10, due * 11 / 10);
}

static void shares_are_within_a_tenth_of_the_weights(void **state)
{
    const uint64_t sizes_mib[][4] = {{12, 12, 12, 12}, {8, 12, 16, 24}, {6, 12, 18, 24}};

    (void)state;
    for (size_t i = 0; i < COUNT_OF(sizes_mib); i++) {
        struct world *world = serve_clean_data(sizes_mib[i]);
        struct engine_status status = status_of(world);

        for (uint32_t member = 0; member < 4; member++)
            assert_share_follows_weight(&status, member);
        world_destroy(world);
    }
}

/* Every SSD takes the same journal, so the least that any has been given is no data. */
static uint64_t moved_bytes(const struct engine_status *before, const struct engine_status *after)
{
    uint64_t least_bytes = UINT64_MAX;

    for (uint32_t i = 0; i < min_u32(before->member_count, after->member_count); i++) {
        least_bytes = min_u64(least_bytes,
                              after->members[i].written_bytes - before->members[i].written_bytes);
    }
    if (after->member_count < before->member_count)
        return after->flash_written_bytes - before->flash_written_bytes;
    return after->flash_written_bytes - before->flash_written_bytes -
           least_bytes * after->member_count;
}

static void assert_all_hits(struct world *world)
{
    uint64_t misses = volume_status_of(world->volumes).read_miss_blocks;

    assert_int_equal(read_blocks(world->volumes, all), 0);
    assert_int_equal(volume_status_of(world->volumes).read_miss_blocks, misses);
}

static void an_added_ssd_takes_its_share_and_nothing_else_moves(void **state)
{
    struct world *world = serve_clean_data((uint64_t[]){16, 16, 16, 16});
    struct engine_status before = status_of(world);

    (void)state;
    assert_true(member_add(world));
    assert_true(member_wait_whole(world));
    settle(world);

    struct engine_status after = status_of(world);
    assert_share_follows_weight(&after, 4);
    assert_in_range(moved_bytes(&before, &after), 1, after.members[4].used_bytes * 5 / 4);
    assert_all_hits(world);
    world_destroy(world);
}

static void a_removed_ssd_gives_up_its_share_and_nothing_else_moves(void **state)
{
    struct world *world = serve_clean_data((uint64_t[]){16, 16, 16, 16});
    struct engine_status before = status_of(world);

    (void)state;
    assert_true(member_remove(world, "ssd3", &world->slots[3]));
    settle(world);

    struct engine_status after = status_of(world);
    assert_in_range(moved_bytes(&before, &after), 1, before.members[3].used_bytes * 3 / 2);
    assert_all_hits(world);
    world_destroy(world);
}

static void copies_never_share_a_failure_domain(void **state)
{
    const char *const domains[] = {"a", "a", "a", "b", "b", "c"};

    (void)state;
    for (const char *lost = "abc"; *lost; lost++) {
        struct shape shape = lazy_shape(6);

        for (size_t i = 0; i < 6; i++)
            shape.domains[i] = domains[i];
        shape.options.classes[CLASS_DIRTY] = (struct protection){2, 0};

        struct world *world = serve(&shape);
        write_and_flush(world->volumes, (struct range){0, MIB});
        cut_power(world);
        for (uint32_t i = 0; i < 6; i++) {
            if (domains[i][0] == *lost)
                lose_disk(world, i);
        }
        run_last_life(world);
        world_destroy(world);
    }
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(shares_are_within_a_tenth_of_the_weights),
        cmocka_unit_test(an_added_ssd_takes_its_share_and_nothing_else_moves),
        cmocka_unit_test(a_removed_ssd_gives_up_its_share_and_nothing_else_moves),
        cmocka_unit_test(copies_never_share_a_failure_domain),
    };

    cases_start(argc, argv);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
