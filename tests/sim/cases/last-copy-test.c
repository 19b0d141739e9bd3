/* A chunk that may be the only good copy of dirty data is not given up. */
#include <errno.h>
#include <string.h>

#include "tests/sim/cases/hiding.h"

static void assert_remove_refused(struct world *world, const char *name)
{
    struct error error = {""};

    assert_int_equal(engine_remove(world->engine, name, NULL, &error), -EBUSY);
    assert_non_null(strstr(error.text, "larder lost --accept"));
}

/* The old SSD stays, and the command says why. */
static void replace_unreadable_ssd0(struct world *world)
{
    struct slot *heir = world_new_ssd(world, world->shape.ssd_bytes[0]);
    struct error error = {""};

    hide_chunks(world, 0);
    assert_int_equal(engine_replace(world->engine, "ssd0", &heir->disk->device, NULL, &error),
                     -EINPROGRESS);
    assert_non_null(strstr(error.text, "larder lost --accept"));
    assert_int_equal(engine_wait_whole(world->engine, NULL, NULL), -EIO);
    settle(world);
    assert_int_equal(status_of(world).member_count, 3);
}

static void remove_refuses_until_the_only_copy_can_be_read(void **state)
{
    struct world *world = serve_protected_by(2, (struct protection){1, 0});

    (void)state;
    hide_chunks(world, 0);
    assert_remove_refused(world, "ssd0");
    settle(world);
    assert_int_equal(status_of(world).members[0].health, MEMBER_HEALTH_ONLINE);

    show_chunks(world, 0);
    assert_true(member_remove(world, "ssd0", &world->slots[0]));
    assert_int_equal(read_blocks(world->volumes, guarded), 0);
    world_destroy(world);
}

static void a_replaced_ssd_stays_until_its_only_copy_can_be_read(void **state)
{
    struct world *world = serve_protected_by(2, (struct protection){1, 0});

    (void)state;
    replace_unreadable_ssd0(world);
    show_chunks(world, 0);
    assert_int_equal(audit_lost(world->volumes), 0);
    settle(world);
    assert_int_equal(status_of(world).member_count, 2);
    assert_int_equal(read_blocks(world->volumes, guarded), 0);
    world_destroy(world);
}

static void a_replaced_ssd_leaves_once_the_loss_is_accepted(void **state)
{
    struct world *world = serve_protected_by(2, (struct protection){1, 0});

    (void)state;
    replace_unreadable_ssd0(world);
    assert_true(audit_accept_lost(world->volumes));
    settle(world);
    assert_int_equal(status_of(world).member_count, 2);
    world_destroy(world);
}

static void filling_a_new_ssd_leaves_an_unreadable_copy_in_place(void **state)
{
    struct world *world = serve_protected_by(1, (struct protection){1, 0});

    (void)state;
    hide_chunks(world, 0);
    assert_true(member_add(world));
    settle(world);
    show_chunks(world, 0);
    assert_int_equal(read_blocks(world->volumes, guarded), 0);
    world_destroy(world);
}

static void lose_ssd1_beside_bad_ones(struct world *world)
{
    for (uint32_t slot = 0; slot < world->shape.ssd_count; slot++) {
        if (slot != 1)
            hide_chunks(world, slot);
    }
    take_out(world, 1);
    settle(world);
}

static void assert_ssd1_saves_the_data(struct world *world)
{
    assert_true(member_bring_back(world, &world->slots[1]));
    assert_int_equal(read_blocks(world->volumes, guarded), 0);
    world_destroy(world);
}

static void an_absent_copy_is_kept_while_no_other_replaces_it(void **state)
{
    struct world *world = serve_protected_by(2, (struct protection){2, 0});

    (void)state;
    lose_ssd1_beside_bad_ones(world);
    assert_ssd1_saves_the_data(world);
}

static void remove_refuses_an_absent_ssd_whose_mirror_is_bad(void **state)
{
    struct world *world = serve_protected_by(2, (struct protection){2, 0});

    (void)state;
    lose_ssd1_beside_bad_ones(world);
    assert_remove_refused(world, "ssd1");
    assert_ssd1_saves_the_data(world);
}

static void a_spare_does_not_displace_the_only_good_copy(void **state)
{
    struct world *world = serve_protected_by(2, (struct protection){2, 0});

    (void)state;
    assert_true(member_add_spare(world));
    lose_ssd1_beside_bad_ones(world);
    assert_ssd1_saves_the_data(world);
}

static void rebuild_keeps_the_absent_chunks_of_what_it_cannot_read(void **state)
{
    static const struct protection protections[] = {{2, 0}, {1, 1}};

    (void)state;
    for (size_t i = 0; i < COUNT_OF(protections); i++) {
        struct world *world = serve_protected_by(4, protections[i]);

        settle(world);
        lose_ssd1_beside_bad_ones(world);
        for (uint32_t slot = 0; slot < 4; slot++)
            show_chunks(world, slot);
        assert_ssd1_saves_the_data(world);
    }
}

static void a_scrub_writes_nothing_over_a_block_that_it_cannot_read(void **state)
{
    struct world *world = serve_protected_by(4, (struct protection){1, 1});

    (void)state;
    settle(world);
    hide_chunks(world, 0);
    hide_chunks(world, 1);
    assert_true(member_scrub(world));
    assert_true(status_of(world).lost_bytes > 0);

    show_chunks(world, 0);
    show_chunks(world, 1);
    assert_int_equal(read_blocks(world->volumes, guarded), 0);
    lose_disk(world, 2);
    assert_int_equal(read_blocks(world->volumes, guarded), 0);
    world_destroy(world);
}

static void remove_refuses_just_after_another_bad_copy_has_returned(void **state)
{
    struct world *world = serve_protected_by(2, (struct protection){2, 0});
    struct disk *disk = world->slots[1].disk;
    char name[MEMBER_NAME_BYTES];

    (void)state;
    hide_chunks(world, 0);
    hide_chunks(world, 1);
    take_out(world, 1);
    assert_true(read_blocks(world->volumes, guarded) > 0);
    assert_int_equal(status_of(world).health, HEALTH_FAILED);
    return_disk(world, 1);
    assert_int_equal(engine_add(world->engine, &disk->device, NULL, name, NULL), 0);
    assert_remove_refused(world, "ssd0");

    show_chunks(world, 0);
    assert_int_equal(read_blocks(world->volumes, guarded), 0);
    assert_int_equal(read_blocks(world->volumes, elsewhere), 0);
    world_destroy(world);
}

static void the_neighbours_of_a_lost_block_are_destaged_when_they_lose_a_copy(void **state)
{
    struct world *world = serve_protected_by(5, (struct protection){2, 0});

    (void)state;
    take_out(world, hide_first_block(world));
    settle(world);
    assert_int_equal(status_of(world).lost_bytes, BLOCK_BYTES);
    assert_int_equal(status_of(world).dirty_bytes, 0);
    world_destroy(world);
}

static void a_change_of_class_keeps_the_parity_of_a_lost_block(void **state)
{
    struct world *world = serve_protected_by(4, (struct protection){1, 1});

    (void)state;
    settle(world);
    uint32_t holder = hide_first_block(world);
    for (uint32_t slot = 0; slot < 4; slot++) {
        if (slot != holder)
            hide_chunks(world, slot);
    }
    world->options.classes[CLASS_DIRTY] = (struct protection){2, 0};
    assert_int_equal(engine_set_options(world->engine, &world->options, NULL), 0);
    settle(world);

    for (uint32_t slot = 0; slot < 4; slot++) {
        if (slot != holder)
            show_chunks(world, slot);
    }
    assert_int_equal(read_blocks(world->volumes, guarded), 0);
    world_destroy(world);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(remove_refuses_until_the_only_copy_can_be_read),
        cmocka_unit_test(a_replaced_ssd_stays_until_its_only_copy_can_be_read),
        cmocka_unit_test(a_replaced_ssd_leaves_once_the_loss_is_accepted),
        cmocka_unit_test(filling_a_new_ssd_leaves_an_unreadable_copy_in_place),
        cmocka_unit_test(an_absent_copy_is_kept_while_no_other_replaces_it),
        cmocka_unit_test(remove_refuses_an_absent_ssd_whose_mirror_is_bad),
        cmocka_unit_test(a_spare_does_not_displace_the_only_good_copy),
        cmocka_unit_test(rebuild_keeps_the_absent_chunks_of_what_it_cannot_read),
        cmocka_unit_test(a_scrub_writes_nothing_over_a_block_that_it_cannot_read),
        cmocka_unit_test(remove_refuses_just_after_another_bad_copy_has_returned),
        cmocka_unit_test(the_neighbours_of_a_lost_block_are_destaged_when_they_lose_a_copy),
        cmocka_unit_test(a_change_of_class_keeps_the_parity_of_a_lost_block),
    };

    cases_start(argc, argv);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
