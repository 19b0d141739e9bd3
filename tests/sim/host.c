#include "tests/sim/host.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "tests/sim/dice.h"
#include "tests/sim/report.h"
#include "tests/sim/scheduler.h"

#define HOST_OF(store, member) ((struct host *)((char *)(store)-offsetof(struct host, member)))

static int map_staging(struct staging_store *store, size_t size_bytes, void **memory,
                       struct error *error)
{
    struct host *host = HOST_OF(store, staging_store);

    if (host->dead)
        return error_set(error, EIO, "the process is dead");
    if (size_bytes != host->staging_bytes) {
        free(host->staging);
        free(host->staging_at_death);
        host->staging = aligned_alloc(BLOCK_BYTES, round_up(size_bytes, BLOCK_BYTES));
        host->staging_at_death = aligned_alloc(BLOCK_BYTES, round_up(size_bytes, BLOCK_BYTES));
        REQUIRE(host->staging && host->staging_at_death, "out of memory");
        host->staging_bytes = size_bytes;
        memset(host->staging, 0, size_bytes);
    }
    *memory = host->staging;
    return 0;
}

static struct array_facts *facts_of(struct host *host, const struct uuid *array)
{
    static const struct uuid unused;

    for (struct saved_facts *saved = host->facts; saved < host->facts + HOST_MAX_ARRAYS; saved++) {
        if (memcmp(&saved->array, &unused, sizeof(unused)) == 0)
            saved->array = *array;
        if (memcmp(&saved->array, array, sizeof(*array)) == 0)
            return &saved->facts;
    }
    report_failure("too many arrays on one host");
}

static int load_facts(struct facts_store *store, const struct uuid *array,
                      struct array_facts *facts)
{
    *facts = *facts_of(HOST_OF(store, facts_store), array);
    return 0;
}

static int save_facts(struct facts_store *store, const struct uuid *array,
                      const struct array_facts *facts)
{
    struct host *host = HOST_OF(store, facts_store);

    if (host->dead || host->facts_unwritable)
        return -EIO;
    host_step(host, true);
    scheduler_sleep(dice_scale(5 * NS_PER_MS));
    if (!host->dead || dice_one_in(2)) {
        TRACE("  facts: highest epoch %lu, written %lu to %#x, abandoned %lu", facts->highest_epoch,
              facts->written_epoch, facts->written_members, facts->abandoned_epoch);
        *facts_of(host, array) = *facts;
    }
    return host->dead ? -EIO : 0;
}

static void step_at_preemption(void *host)
{
    host_step(host, false);
}

void host_init(struct host *host)
{
    *host = (struct host){
        .staging_store = {map_staging},
        .facts_store = {load_facts, save_facts},
        .owner = {.host = "simulated"},
    };
    host_restart(host, true);
    scheduler_on_preempt(step_at_preemption, host);
}

void host_destroy(struct host *host)
{
    scheduler_on_preempt(NULL, NULL);
    free(host->staging);
    free(host->staging_at_death);
}

void host_step(struct host *host, bool is_write)
{
    if (host->dead)
        return;
    host->steps++;
    host->writes += is_write;
    if (host->steps == host->crash_at_step || (is_write && host->writes == host->crash_at_write))
        host_crash(host);
}

void host_crash(struct host *host)
{
    if (host->dead)
        return;
    TRACE("=== %s", host->crash_kind == CRASH_KILL ? "kill -9" : "power cut");
    host->dead = true;
    if (host->crash_kind == CRASH_KILL && host->staging)
        memcpy(host->staging_at_death, host->staging, host->staging_bytes);
    if (host->on_crash)
        host->on_crash(host->context);
}

void host_restart(struct host *host, bool rebooted)
{
    if (rebooted) {
        dice_fill(&host->owner.boot, sizeof(host->owner.boot));
        if (host->staging)
            memset(host->staging, 0, host->staging_bytes);
    } else if (host->dead) {
        uint8_t *spoiled = host->staging;
        host->staging = host->staging_at_death;
        host->staging_at_death = spoiled;
    }
    host->owner.pid++;
    host->owner.start_ticks = scheduler_now_ns();
    host->dead = false;
    host->crash_at_step = 0;
    host->crash_at_write = 0;
}
