/* Memory runs short. */
#include "cache-core/delta/ledger.h"
#include "common/scratch.h"
#include "tests/sim/raid/cases.h"

static int64_t takes_left = -1;

struct scratch __real_scratch_take(size_t size_bytes);
struct scratch __wrap_scratch_take(size_t size_bytes);

struct scratch __wrap_scratch_take(size_t size_bytes)
{
    return takes_left-- ? __real_scratch_take(size_bytes) : (struct scratch){NULL, size_bytes};
}

static bool malloc_refuses;

void *__real_malloc(size_t size_bytes);
void *__wrap_malloc(size_t size_bytes);

void *__wrap_malloc(size_t size_bytes)
{
    return malloc_refuses ? NULL : __real_malloc(size_bytes);
}

/* Like crash_at_every_write(), but one allocation is refused. */
static void refuse_every_allocation(struct rig *(*prepare)(void), void (*work)(struct rig *rig),
                                    void (*check)(struct rig *rig))
{
    int64_t granted = 0;

    for (bool refused = true; refused; granted++) {
        struct rig *rig = prepare();
        takes_left = granted;
        work(rig);
        refused = takes_left < 0;
        takes_left = -1;
        check(rig);
        rig_destroy(rig);
    }
    assert_true(granted > 3);
}

static struct rig *serve_unsynced(void)
{
    return serve_small_stale(18, false);
}

static void drain(struct rig *rig)
{
    (void)delta_drain(rig->delta);
}

static void assert_serves_without_a_member(struct rig *rig)
{
    lose_member(rig, member_of(rig, 0));
    assert_int_equal(rig_read_all(rig), 0);
    assert_int_equal(rig_write(rig, blocks(0, 4)), 0);
    assert_int_equal(rig_flush(rig), 0);
}

static void an_update_of_parity_that_finds_no_memory_harms_nothing(void **state)
{
    (void)state;
    refuse_every_allocation(serve_unsynced, drain, assert_serves_without_a_member);
}

static struct rig *serve_synced(void)
{
    return serve_small_stale(18, true);
}

static void assert_still_logging(struct rig *rig)
{
    assert_false(ledger_is_abandoned(rig->delta));
}

/* Enough changes for the cleaner to copy deltas forward. */
static void write_and_change(struct rig *rig)
{
    (void)rig_write(rig, blocks(20, 1));
    for (int i = 0; i < 120; i++) {
        (void)rig_change(rig, blocks(24, 1));
        delta_step(rig->delta, false);
        assert_still_logging(rig);
    }
}

static void a_shortage_does_not_suspend_the_deltas(void **state)
{
    (void)state;
    refuse_every_allocation(serve_synced, write_and_change, assert_still_logging);
}

static struct rig *kill_with_work_to_redo(void)
{
    struct rig *rig = serve_small_stale(18, true);

    assert_int_equal(rig_write(rig, blocks(20, 1)), 0);
    change_blocks(rig, 20, 1);
    uint32_t member = member_of(rig, 0);
    rig_crash(rig, CRASH_KILL);
    lose_member(rig, member);
    return rig;
}

static void try_to_start(struct rig *rig)
{
    if (rig_open(rig, true, NULL))
        rig_crash(rig, CRASH_KILL);
}

static void assert_whole_after_a_restart(struct rig *rig)
{
    if (!rig->raid)
        rig_start(rig);
    assert_int_equal(rig_write(rig, blocks(40, 1)), 0);
    restart(rig);
    assert_int_equal(rig_read_all(rig), 0);
}

static void a_replay_that_finds_no_memory_gives_up_no_region(void **state)
{
    (void)state;
    refuse_every_allocation(kill_with_work_to_redo, try_to_start, assert_whole_after_a_restart);
}

/* Blocks 0, 16 and 32 share a row. */
static void a_failed_write_that_cannot_be_remembered_yields_no_garbage(void **state)
{
    struct rig *rig = serve(usual_shape(5, 0));
    struct disk *full = rig->disks[member_of(rig, 16)];
    (void)state;

    lose_member(rig, member_of(rig, 0));
    restart(rig);
    assert_int_equal(rig_write(rig, blocks(32, 1)), 0);
    full->faults.full = malloc_refuses = true;
    int err = rig_write(rig, blocks(16, 1));
    full->faults.full = malloc_refuses = false;
    assert_int_not_equal(err, 0);

    (void)rig_read(rig, blocks(0, 1));
    rig_crash(rig, CRASH_KILL);
    assert_whole(rig);
    rig_destroy(rig);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_update_of_parity_that_finds_no_memory_harms_nothing),
        cmocka_unit_test(a_shortage_does_not_suspend_the_deltas),
        cmocka_unit_test(a_replay_that_finds_no_memory_gives_up_no_region),
        cmocka_unit_test(a_failed_write_that_cannot_be_remembered_yields_no_garbage),
    };

    (void)argc;
    cases_start(argv[0]);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
