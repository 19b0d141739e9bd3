#include "tests/sim/raid/cases.h"

#include <stdlib.h>
#include <string.h>

#include "tests/sim/dice.h"
#include "tests/sim/report.h"

void cases_start(const char *program)
{
    report_start(getenv("SIM_VERBOSE"));
    report_set_replay("SIM_VERBOSE=1 %s", program);
    dice_seed(1);
}

struct rig_shape usual_shape(uint32_t level, uint64_t budget_pages)
{
    return (struct rig_shape){level, 5, 64 * KIB, MIB, budget_pages, false, 0};
}

struct rig *serve(struct rig_shape shape)
{
    struct rig *rig = rig_create(&shape);
    rig_start(rig);
    return rig;
}

struct rig *serve_small_stale(uint64_t changed_blocks, bool sync)
{
    struct rig *rig = serve((struct rig_shape){5, 4, 16 * KIB, 64 * KIB, 64, sync, 0});
    change_blocks(rig, 0, changed_blocks);
    return rig;
}

void restart(struct rig *rig)
{
    assert_int_equal(rig_stop(rig), 0);
    rig_start(rig);
}

void lose_member(struct rig *rig, uint32_t index)
{
    rig->disks[index]->faults.down = true;
}

void rebuild(struct rig *rig, uint32_t index)
{
    assert_int_equal(rig_replace(rig, index, NULL), 0);
    assert_int_equal(raid_wait(rig->raid, NULL, NULL), 0);
}

struct range blocks(uint64_t first, uint64_t count)
{
    return (struct range){first * BLOCK_BYTES, count * BLOCK_BYTES};
}

uint32_t member_of(struct rig *rig, uint64_t block)
{
    const struct raid_layout *layout = raid_layout(rig->raid);
    return layout_member(layout, layout_cell(layout, block));
}

uint64_t member_offset_of(struct rig *rig, uint64_t block)
{
    const struct raid_layout *layout = raid_layout(rig->raid);
    return layout_member_offset(layout, layout_cell(layout, block).row);
}

struct traffic traffic(struct rig *rig)
{
    struct traffic sum = {0};

    for (uint32_t i = 0; i < rig->shape.members; i++) {
        sum.reads += rig->disks[i]->reads;
        sum.writes += rig->disks[i]->changes;
    }
    return sum;
}

struct traffic traffic_since(struct rig *rig, struct traffic before)
{
    struct traffic now = traffic(rig);
    return (struct traffic){now.reads - before.reads, now.writes - before.writes};
}

void assert_open_refused(struct rig *rig, const char *words)
{
    struct traffic before = traffic(rig);
    struct error error = {""};

    assert_int_not_equal(rig_open(rig, rig->shape.budget_pages, &error), 0);
    if (!strstr(error.text, words))
        fail_msg("\"%s\" lacks \"%s\"", error.text, words);
    assert_int_equal(traffic_since(rig, before).writes, 0);
    rig_crash(rig, CRASH_KILL);
}

void assert_parity_right(struct rig *rig)
{
    struct raid_scrub_status scrub;

    assert_int_equal(raid_scrub(rig->raid, NULL, &scrub, NULL), 0);
    assert_int_equal(scrub.done_bytes, rig->size_bytes);
    assert_int_equal(scrub.repaired_blocks + scrub.lost_blocks, 0);
}

void crash_at_every_write(enum crash_kind kind, struct rig *(*prepare)(void),
                          void (*work)(struct rig *rig), void (*check)(struct rig *rig))
{
    uint64_t write = 0;

    for (bool crashed = true; crashed;) {
        struct rig *rig = prepare();
        rig->host.crash_kind = kind;
        rig->host.crash_at_write = rig->host.writes + ++write;
        work(rig);
        crashed = rig->host.dead;
        rig_crash(rig, kind);
        check(rig);
        rig_destroy(rig);
    }
    assert_true(write > 5);
}

struct range quarter_of(uint64_t block)
{
    return (struct range){block * BLOCK_BYTES + KIB, KIB};
}

void change_blocks(struct rig *rig, uint64_t first, uint64_t count)
{
    for (uint64_t block = first; block < first + count; block++)
        assert_int_equal(rig_change(rig, quarter_of(block)), 0);
}

struct rig *serve_stale(uint32_t level)
{
    struct rig *rig = serve(usual_shape(level, AMPLE_PAGES));

    change_blocks(rig, 0, 4 * rig->device->stripe_bytes / BLOCK_BYTES);
    assert_int_equal(delta_status(rig->delta).stale_stripes, 4);
    return rig;
}

void assert_whole(struct rig *rig)
{
    rig_start(rig);
    assert_int_equal(rig_read_all(rig), 0);
}
