#include "tests/sim/raid/events.h"

#include <string.h>

#include "tests/sim/dice.h"
#include "tests/sim/report.h"

void take_stock(struct run *run)
{
    run->may_lose |= run->harmed && (run->unproven || run->shelf_lost);
}

void judge(struct run *run, const char *what, int err)
{
    take_stock(run);
    REQUIRE(!err || is_dead(run) || run->outage || run->may_lose, "%s failed: %s", what,
            strerror(-err));
}

void end_shelter(struct run *run)
{
    run->sheltered = false;
    run->unguardings++;
}

/* Failures */

void harm_member(struct run *run)
{
    struct rig *rig = run->rig;
    uint32_t index = dice_below(rig->shape.members);
    struct disk *disk = rig->disks[index];
    uint32_t harmed = run->harmed | 1U << index;
    const struct disk_faults choices[] = {
        {.down = true},
        {.down = true},
        {.down = true, .hangs = true},
        {.full = true},
        {.read_errors = 4},
        {.write_errors = 8},

        {.bad_offset = dice_below(disk->device.size_bytes), .bad_bytes = 16 * KIB},
    };

    if ((uint32_t)__builtin_popcount(harmed) > rig->shape.level - 4 || run->outage)
        return;
    uint32_t choice = dice_below(rig->raid ? COUNT_OF(choices) : 1);
    TRACE("fault %u on member%u (%s)", choice, index, disk->name);
    run->harmed = harmed;
    disk->faults = choices[choice];
    disk->owes_flush_error = rig->raid && dice_one_in(4);
    take_stock(run);
}

static void harm_shelf(struct run *run)
{
    struct fake_shelf *shelf = &run->rig->shelf;
    uint32_t choice = dice_below(3);

    TRACE("fault %u on the shelf", choice);
    shelf->full |= choice == 0;
    shelf->gone |= choice == 1;
    if (choice == 2 && shelf->page_count)
        shelf->pages[dice_below(shelf->page_count)].lost = true;
    run->shelf_harmed = true;
    run->shelf_lost |= choice != 0;
    end_shelter(run);
    take_stock(run);
}

/* Every member is away for a while, as behind a switch that restarts. */
static void cause_outage(struct run *run)
{
    struct rig *rig = run->rig;
    bool was_down[RAID_MAX_MEMBERS] = {0};

    TRACE("outage");
    run->outage = true;
    for (uint32_t i = 0; i < rig->shape.members; i++) {
        was_down[i] = rig->disks[i]->faults.down;
        rig->disks[i]->faults.down = true;
    }
    scheduler_wait(rig, dice_scale(200 * NS_PER_MS));
    for (uint32_t i = 0; i < rig->shape.members; i++)
        rig->disks[i]->faults.down = was_down[i];
    TRACE("the outage ends");
}

/* Repairs */

static void replace_harmed(struct run *run)
{
    for (uint32_t i = 0; i < run->rig->shape.members && !is_dead(run); i++) {
        if (!(run->harmed & 1U << i) ||
            rig_status(run->rig).members[i].health == RAID_MEMBER_REBUILDING)
            continue;
        run->rig->disks[i]->faults.down |= dice_one_in(2);
        struct error error = {""};
        int err = rig_replace(run->rig, i, &error);
        TRACE("replace: %s", err ? error.text : "done");
    }
}

static bool all_disks_work(const struct run *run)
{
    for (uint32_t i = 0; i < run->rig->shape.members; i++) {
        const struct disk_faults *faults = &run->rig->disks[i]->faults;
        if (faults->down || faults->full || faults->read_errors || faults->write_errors ||
            faults->bad_bytes || run->rig->disks[i]->owes_flush_error)
            return false;
    }
    return true;
}

bool heal(struct run *run)
{
    struct rig *rig = run->rig;

    TRACE("heal");
    /* Once the members are back, writes are guarded only by delta-sync. */
    if (!rig->delta || !rig->options.delta_sync)
        end_shelter(run);
    replace_harmed(run);
    scheduler_watch("wait");
    int err = raid_wait(rig->raid, NULL, NULL);
    scheduler_watch(NULL);
    if (err || is_dead(run) || !all_disks_work(run) || run->outage)
        return false;
    TRACE("the RAID is whole");
    run->harmed = 0;
    run->unproven = false;
    return true;
}

void administer(void *argument)
{
    struct run *run = argument;
    struct rig *rig = run->rig;
    struct raid_scrub_status scrub;
    uint32_t choice = dice_below(12);

    if (choice < 3) {
        harm_member(run);
    } else if (choice == 3) {
        harm_shelf(run);
    } else if (choice == 4 && !run->harmed) {
        cause_outage(run);
    } else if (choice == 5 && rig->delta) {
        rig->options.delta_sync = !rig->options.delta_sync;
        TRACE("delta-sync=%d", rig->options.delta_sync);
        end_shelter(run);
        delta_set_options(rig->delta, &rig->options);
    } else if (choice == 6 && rig->delta) {
        judge(run, "drain", delta_drain(rig->delta));
    } else if (choice == 7) {
        judge(run, "scrub", raid_scrub(rig->raid, NULL, &scrub, NULL));
        REQUIRE(!scrub.repaired_blocks || run->harmed || run->outage || is_dead(run),
                "a scrub had to repair %lu blocks", scrub.repaired_blocks);
    } else {
        heal(run);
    }
    run->administering = false;
}
