/* Crashes the RAID and its delta layer at random, among concurrent requests and failures.
 *
 * usage: simulate-raid FIRST-SEED SEEDS [--verbose]
 *
 * Wrong data is never excused. EIO is, only after a combination of failures that the manual says
 * may cost data; the run keeps its own account of those.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "tests/sim/dice.h"
#include "tests/sim/raid/events.h"
#include "tests/sim/report.h"
#include "tests/sim/scheduler.h"

/* Clients */

static void flush(struct run *run)
{
    struct rig *rig = run->rig;
    uint64_t unguardings = run->unguardings;
    struct raid_status status = rig_status(rig);
    bool guarded = status.health == RAID_DEGRADED || (rig->delta && rig->options.delta_sync);
    bool alone = !run->workers.running;
    int err = rig_flush(rig);

    judge(run, "a flush", err);
    if (!err && alone && guarded && unguardings == run->unguardings && !run->shelf_harmed)
        run->sheltered = true;
}

static struct range random_range(struct run *run)
{
    struct rig *rig = run->rig;
    uint64_t stripe_bytes = rig->device->stripe_bytes;
    uint64_t unit = DICE_PICK(1, 512, 4096, 4096, (uint32_t)stripe_bytes);
    uint64_t span = dice_one_in(2) ? run->hot_blocks * BLOCK_BYTES : rig->size_bytes;
    struct range range = {round_down(dice_below(span), unit),
                          round_up(dice_scale(min_u64(2 * stripe_bytes, 256 * KIB)), unit)};
    return model_snap(rig->model, range);
}

static bool claim(struct run *run, struct range range, bool busy)
{
    uint64_t first = range.offset / BLOCK_BYTES;
    uint64_t end = divide_up(range.offset + range.size_bytes, BLOCK_BYTES);

    if (busy && memchr(run->block_busy + first, true, end - first))
        return false;
    memset(run->block_busy + first, busy, end - first);
    return true;
}

static void make_request(struct run *run)
{
    struct rig *rig = run->rig;
    struct range range = random_range(run);
    uint32_t kind = dice_below(10);
    bool deferred = kind >= 4 && rig->delta;

    if (dice_one_in(run->flush_one_in)) {
        flush(run);
        return;
    }
    if (kind < 2) {
        judge(run, "a read", rig_read(rig, range));
        return;
    }
    if (deferred)
        range.size_bytes = min_u64(range.size_bytes, BLOCK_BYTES - range.offset % BLOCK_BYTES);
    if (!claim(run, range, true))
        return;
    if (dice_one_in(20))
        rig->has_base[range.offset / BLOCK_BYTES] = false;
    judge(run, "a write", deferred ? rig_change(rig, range) : rig_write(rig, range));
    claim(run, range, false);
}

/* Lives */

static void run_client(void *argument)
{
    struct run *run = argument;

    while (run->requests_left && !is_dead(run)) {
        run->requests_left--;
        if (!run->administering && dice_one_in(60)) {
            run->administering = true;
            scheduler_spawn(&run->workers, "admin", administer, run);
        }
        make_request(run);
        if (dice_one_in(150) && !is_dead(run))
            scheduler_wait(run->rig, dice_scale(40 * NS_PER_S));
    }
}

static void run_job(struct run *run, bool cleans)
{
    while (!run->stopping && !is_dead(run)) {
        scheduler_watch("a background step");
        bool worked =
            cleans ? delta_step(run->rig->delta, dice_one_in(8)) : raid_step(run->rig->raid);
        scheduler_watch(NULL);
        if (!run->stopping && !is_dead(run))
            scheduler_wait(run->rig, dice_scale(worked ? NS_PER_MS : NS_PER_S));
    }
}

static void run_raid_job(void *run)
{
    run_job(run, false);
}

static void run_cleaner(void *run)
{
    run_job(run, true);
}

static void arm_crash(struct host *host, uint64_t steps)
{
    if (dice_one_in(2))
        host->crash_at_step = host->steps + dice_between(1, (uint32_t)steps);
    else
        host->crash_at_write = host->writes + dice_between(1, (uint32_t)steps / 2);
}

static void audit(struct run *run)
{
    uint64_t lost = rig_read_all(run->rig);

    take_stock(run);
    REQUIRE(!lost || run->may_lose || is_dead(run), "%lu blocks are lost", lost);
    run->totals->lost_blocks += is_dead(run) ? 0 : lost;
}

/* Takes away every excuse, so that what follows is judged strictly again. */
static bool put_in_order(struct run *run)
{
    struct rig *rig = run->rig;

    rig->shelf.full = rig->shelf.gone = false;
    for (uint32_t i = 0; i < rig->shape.members; i++)
        rig->disks[i]->faults = (struct disk_faults){.down = rig->disks[i]->faults.down};
    if (!heal(run) || (rig->delta && delta_drain(rig->delta)))
        return false;
    audit(run);
    if (rig_overwrite_lost(rig, dice_one_in(2)) || rig_flush(rig))
        return false;
    rig_settle(rig);
    if (is_dead(run))
        return false;

    struct raid_status status = rig_status(rig);
    REQUIRE(status.health == RAID_HEALTHY && status.whole, "the RAID is not healthy after repair");
    run->may_lose = false;
    run->shelf_harmed = run->shelf_lost = false;
    for (size_t i = 0; i < rig->shelf.page_count; i++)
        run->shelf_harmed = run->shelf_lost |= rig->shelf.pages[i].lost;
    return true;
}

static void serve(struct run *run)
{
    static const char *const names[] = {"client0", "client1", "client2", "client3", "client4"};
    struct rig *rig = run->rig;

    run->stopping = false;
    run->requests_left = dice_between(1, 120);
    if (!dice_one_in(4))
        scheduler_spawn(&run->jobs, "raid", run_raid_job, run);
    if (rig->delta && !dice_one_in(4))
        scheduler_spawn(&run->jobs, "cleaner", run_cleaner, run);
    if (!dice_one_in(4))
        arm_crash(&rig->host, 8 * (uint64_t)run->requests_left);
    for (uint32_t i = 0; i < run->clients; i++)
        scheduler_spawn(&run->workers, names[i], run_client, run);
    scheduler_join(&run->workers);

    run->stopping = true;
    scheduler_wake(rig);
    scheduler_join(&run->jobs);
    run->totals->deferred_writes += rig->delta ? delta_status(rig->delta).deferred_writes : 0;
}

/* Members that an outage has cost count as harmed. */
static void note_members_out(struct run *run)
{
    struct raid_status status = rig_status(run->rig);

    for (uint32_t i = 0; i < status.shape.member_count && !is_dead(run); i++) {
        bool is_out = status.members[i].health != RAID_MEMBER_ONLINE;
        REQUIRE(!is_out || run->outage || run->harmed & 1U << i,
                "member%u is out, but nothing is wrong with it", i);
        run->harmed |= (uint32_t)is_out << i;
    }
}

static bool start(struct run *run, bool with_deltas)
{
    struct error error;
    int err = rig_open(run->rig, with_deltas, &error);

    if (is_dead(run))
        return false;
    REQUIRE(!err, "open: %s", error.text);
    note_members_out(run);
    run->outage = false;
    take_stock(run);
    REQUIRE(!rig_status(run->rig).unsynced_stripes || run->unproven || run->shelf_harmed ||
                run->harmed || is_dead(run),
            "parity is not trusted, though all of it was accounted for");
    return true;
}

static void note_crash(struct run *run, bool had_deltas)
{
    bool logged = had_deltas && run->rig->host.crash_kind == CRASH_KILL && !run->shelf_harmed;

    run->totals->crashes++;
    run->totals->strict_crashes += run->sheltered && run->harmed && !run->may_lose;
    if (run->sheltered)
        return;
    /* The log names the rows in flight, so a kill costs only those, and only if a member is out. */
    run->may_lose |= run->harmed != 0;
    run->unproven |= !logged;
}

static void between_lives(struct run *run, bool unsheltered_crash)
{
    struct rig *rig = run->rig;

    for (uint32_t i = 0; i < rig->shape.members; i++) {
        struct disk_faults *faults = &rig->disks[i]->faults;
        *faults = (struct disk_faults){.down = faults->down && !dice_one_in(4)};
    }
    if (rig->rival)
        rig->rival->faults = (struct disk_faults){.down = rig->rival->faults.down};
    rig->shelf.full &= dice_one_in(2);
    if (rig->shelf.gone || dice_one_in(40)) {
        TRACE("a new array");
        fake_shelf_erase(&rig->shelf);
        rig->shelf.gone = false;
        run->unproven = true;
    }
    if (dice_one_in(5))
        harm_member(run);
    run->may_lose |= unsheltered_crash && run->harmed;
}

static void live(struct run *run, bool *recovering)
{
    struct rig *rig = run->rig;
    between_lives(run, *recovering);
    /* A degraded RAID lets a returning array redo unflushed writes, which the model forbids. */
    bool with_deltas = rig->shape.budget_pages && (run->harmed || run->outage || !dice_one_in(20));
    run->unproven |= rig->shape.budget_pages && !with_deltas;
    rig->host.crash_kind = dice_one_in(2) ? CRASH_KILL : CRASH_POWER_CUT;
    if (dice_one_in(5))
        arm_crash(&rig->host, 40);

    if (start(run, with_deltas)) {
        *recovering = false;
        end_shelter(run);
        if (dice_one_in(2))
            audit(run);
        if ((run->may_lose || run->shelf_harmed || run->unproven) && dice_one_in(2))
            put_in_order(run);
        if (!dice_one_in(4))
            flush(run);
        serve(run);
        if (!run->outage)
            note_members_out(run);
    }
    if (run->outage) {
        run->unproven = true;
        end_shelter(run);
    }
    if (!is_dead(run) && dice_one_in(4)) {
        bool shelf_harmed = run->shelf_harmed;
        if (!rig_stop(rig)) {
            run->unproven |= shelf_harmed;
            return;
        }
        /* The stop has been cut short, and the process buried. */
    }
    note_crash(run, with_deltas);
    *recovering |= !run->sheltered;
    rig_crash(rig, rig->host.crash_kind);
}

static struct rig_shape random_shape(void)
{
    struct rig_shape shape = {
        .level = dice_between(5, 6),
        .members = DICE_PICK(4, 4, 5, 5, 6, 9),
        .chunk_bytes = DICE_PICK(4, 8, 16, 16, 64, 128) * KIB,
        .budget_pages = DICE_PICK(0, 4, 16, 32, 64, 400),
        .delta_sync = dice_one_in(2),
        .preempt_one_in = DICE_PICK(0, 5, 50),
    };

    shape.members -= dice_one_in(3);
    shape.data_bytes = max_u64(DICE_PICK(64, 128) * KIB, 2 * shape.chunk_bytes);
    TRACE("RAID-%u of %u, chunks of %lu, a shelf of %lu pages, delta-sync=%d", shape.level,
          shape.members, shape.chunk_bytes, shape.budget_pages, shape.delta_sync);
    return shape;
}

/* Parity is right if the data can be had from it. */
static void check_parity_at_end(struct run *run)
{
    struct rig *rig = run->rig;
    struct raid_scrub_status scrub;

    between_lives(run, false);
    start(run, rig->shape.budget_pages);
    REQUIRE(put_in_order(run) || put_in_order(run), "the RAID cannot be put in order");
    REQUIRE(!raid_scrub(rig->raid, NULL, &scrub, NULL) && !scrub.repaired_blocks && !rig_stop(rig),
            "parity is wrong at the end");

    for (uint32_t i = 0; i < rig->shape.level - 4; i++)
        rig->disks[dice_below(rig->shape.members)]->faults.down = true;
    REQUIRE(!rig_open(rig, false, NULL) && !rig_read_all(rig), "the drained RAID is not whole");
}

static void run_seed(uint64_t seed, struct totals *totals)
{
    dice_seed(seed);
    struct rig_shape shape = random_shape();
    struct run run = {.rig = rig_create(&shape), .totals = totals};
    uint64_t blocks = run.rig->size_bytes / BLOCK_BYTES;
    bool recovering = false;

    run.clients = dice_between(1, 5);
    run.flush_one_in = DICE_PICK(5, 30, 1000);
    run.hot_blocks = dice_scale(blocks);
    run.block_busy = must_allocate(blocks * sizeof(bool));
    run.rig->options.destage = DICE_PICK(DESTAGE_IDLE, DESTAGE_LAZY);
    /* The model's deltas are tiny, so this is what fills pages. */
    run.rig->options.delta_whole_blocks = dice_one_in(2);
    for (int lives = 0; lives < 20; lives++)
        live(&run, &recovering);
    run.may_lose |= recovering;
    check_parity_at_end(&run);
    free(run.block_busy);
    rig_destroy(run.rig);
}

int main(int argc, char **argv)
{
    struct totals totals = {0};

    if (argc < 3) {
        (void)fputs("usage: simulate-raid FIRST-SEED SEEDS [--verbose]\n", stderr);
        return 2;
    }
    uint64_t first = strtoull(argv[1], NULL, 0);
    uint64_t end = first + strtoull(argv[2], NULL, 0);

    report_start(argc > 3);
    for (uint64_t seed = first; seed < end; seed++) {
        report_set_replay("%s %lu 1 --verbose", argv[0], seed);
        run_seed(seed, &totals);
    }
    printf("RAID seeds %lu to %lu passed: %lu crashes (%lu with a member out and no loss excused), "
           "%lu deferred writes, %lu blocks reported lost\n",
           first, end - 1, totals.crashes, totals.strict_crashes, totals.deferred_writes,
           totals.lost_blocks);
    return 0;
}
