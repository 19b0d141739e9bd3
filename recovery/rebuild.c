#include "recovery/rebuild.h"

#include <errno.h>

#include "cache-core/flash/class.h"
#include "cache-core/flash/index.h"
#include "cache-core/journal/commit.h"
#include "cache-core/volume/destage.h"
#include "recovery/lost.h"
#include "recovery/restore.h"
#include "recovery/standby.h"
#include "recovery/work-list.h"

#define RESURVEY_NS (200 * NS_PER_MS)
#define SURVEY_NS_PER_CONTAINER (10 * NS_PER_US)
#define STALLED_REST_NS (2 * NS_PER_S)
#define PATIENCE_NS (30 * NS_PER_S)
/* A rank has its stage above its heat. The stages are the classes, and then these. */
#define STAGE_SHIFT 48
#define STAGE_REFETCH ((uint64_t)CLASS_COUNT)
#define STAGE_DONE (STAGE_REFETCH + 1)

static uint64_t next_stage(const struct work_list *work)
{
    return work->next < work->count ? work->items[work->next].rank >> STAGE_SHIFT : STAGE_DONE;
}

static bool has_clean_blocks(const struct cache *cache, const struct container *container,
                             uint32_t strips)
{
    for (uint32_t number = 0; strips && number < container_slots(cache, container); number++) {
        uint8_t flags = index_get(cache->index, container_slot(cache, container, number)).flags;
        if ((strips >> number / cache->geometry.data_rows & 1) && flags && !(flags & ENTRY_DIRTY))
            return true;
    }
    return false;
}

static bool lacks_tolerance(const struct cache *cache, const struct container *container)
{
    const struct layout *layout = container->layout;
    struct protection due =
        class_protection(cache, container_protected_as(cache, container), layout->strips);

    for (uint32_t i = 0; i < layout->strips; i++) {
        if (layout->copies[i] && layout_strip_tolerance(layout, i, cache->topology.placeable) <
                                     (int)protection_tolerance(due))
            return true;
    }
    return false;
}

struct diagnosis rebuild_diagnose(struct cache *cache, const struct container *container)
{
    const struct topology *topology = &cache->topology;
    member_set members = layout_members(container->layout);
    bool doubted = container_is_in_doubt(cache, container);
    bool misplaced = members & ~topology->placeable;
    struct diagnosis diagnosis = {0};
    union layout_draft draft;

    if (!container->occupied)
        return diagnosis;
    if (container->state == CONTAINER_OPEN) {
        diagnosis.restore = diagnosis.damaged =
            misplaced || doubted || (container->dirty && lacks_tolerance(cache, container));
        return diagnosis;
    }
    uint32_t unreadable = container_unreadable_strips(cache, container);
    enum shortfall shortfall = container_shortfall(cache, container, &draft);
    /* One that is in doubt gives up no chunk until it has been verified. */
    diagnosis.restore = shortfall == SHORTFALL_CHUNKS ||
                        (doubted && (shortfall || !restore_awaits_member(cache, container)));
    diagnosis.refetch = has_clean_blocks(cache, container, unreadable);
    diagnosis.damaged =
        diagnosis.refetch ||
        (diagnosis.restore &&
         (doubted || misplaced ||
          (container_class(container) <= CLASS_DIRTY && lacks_tolerance(cache, container))));
    return diagnosis;
}

struct survey {
    struct engine *engine;
    member_set awaited;
};

static void survey_container(void *context, struct container *container)
{
    struct survey *survey = context;
    struct rebuild *rebuild = &survey->engine->rebuild;
    struct cache *cache = survey->engine->cache;
    struct diagnosis diagnosis = rebuild_diagnose(cache, container);
    enum data_class data_class = container_class(container);
    member_set members = layout_members(container->layout);
    union layout_draft draft;

    /* A lost block holds the absent chunks in place, so only destage can protect its neighbours. */
    cache->cramped |= container->lost && (members & cache->topology.out);
    if (!diagnosis.restore && !diagnosis.refetch) {
        rebuild->incomplete |= container->occupied && container_is_in_doubt(cache, container);
        if (container->state == CONTAINER_SEALED &&
            (!container->occupied || container_shortfall(cache, container, &draft)))
            container_note_change(cache, container);
        return;
    }
    rebuild->dirty_at_risk |= diagnosis.damaged && container->dirty;
    cache->regroup_wanted |= container->state == CONTAINER_OPEN;
    if (!container_is_available(cache, container) ||
        (data_class > CLASS_DIRTY && (members & survey->awaited))) {
        rebuild->incomplete = true;
        return;
    }
    uint64_t stage = diagnosis.restore ? data_class : STAGE_REFETCH;
    work_list_add(&rebuild->work, cache, container,
                  stage << STAGE_SHIFT | heat_rank(cache, container));
}

static bool has_doubts(const struct topology *topology)
{
    EACH_MEMBER (member, topology->placeable) {
        if (topology->doubt_until_round[member])
            return true;
    }
    return false;
}

static void survey(struct engine *engine)
{
    struct cache *cache = engine->cache;
    struct rebuild *rebuild = &engine->rebuild;
    struct survey survey = {.engine = engine,
                            .awaited = rebuild->waiters ? 0 : standby_awaited(engine)};
    uint32_t end = containers_end(cache);

    lost_review(engine);
    cache->survey_wanted = false;
    rebuild->version = cache->topology.version;
    cache->cramped = rebuild->stalled;
    rebuild->stalled = false;
    rebuild->incomplete = work_list_reset(&rebuild->work, end) != 0;
    rebuild->dirty_at_risk = rebuild->incomplete;
    rebuild->lost_blocks = cache->totals.lost;
    if (rebuild->work.items) {
        containers_visit(cache, end, survey_container, &survey);
        work_list_sort(&rebuild->work, cache);
    }
    containers_settle(cache);
    rebuild->surveyed_ns = cache_now_ns(cache);

    struct protection dirty =
        topology_protection(&cache->topology, cache->options.classes[CLASS_DIRTY], CLASS_DIRTY);
    array_allow_expulsion(cache->array, protection_tolerance(dirty) && !rebuild->dirty_at_risk);
    if (!rebuild->work.count)
        rebuild->refetch_since_ns = 0;
    if (!rebuild->work.count && !rebuild->incomplete && has_doubts(&cache->topology) &&
        !commit_all(cache))
        array_clear_doubts(cache->array, rebuild->version);
}

static bool survey_is_due(const struct engine *engine)
{
    const struct cache *cache = engine->cache;
    const struct rebuild *rebuild = &engine->rebuild;
    uint64_t rest_ns = max_u64(RESURVEY_NS, containers_end(cache) * SURVEY_NS_PER_CONTAINER);

    if (rebuild->version != cache->topology.version)
        return true;
    /* Dirty data that was passed over does not wait until all the clean data is done. */
    if (next_stage(&rebuild->work) < (rebuild->dirty_at_risk ? CLASS_HOT : STAGE_REFETCH))
        return false;
    if (rebuild->stalled)
        rest_ns += STALLED_REST_NS;
    else if (rebuild->waiters)
        rest_ns /= 4;
    /* Only a survey that finds nothing shows that the work is done. A lost block holds its chunks
     * in place, so its end may bring new work. */
    return (cache->survey_wanted || rebuild->incomplete || rebuild->work.count ||
            cache->totals.lost < rebuild->lost_blocks) &&
           cache_now_ns(cache) >= rebuild->surveyed_ns + rest_ns;
}

static void restore(struct engine *engine, struct container *container, bool damaged)
{
    struct cache *cache = engine->cache;
    struct rebuild *rebuild = &engine->rebuild;
    enum data_class data_class = container_class(container);
    uint64_t size_bytes = container->occupied * BLOCK_BYTES;
    uint64_t start_ns = cache_now_ns(cache);

    if (data_class > CLASS_DIRTY && !rebuild->waiters && !policy_may_wear(cache->policy)) {
        rebuild->incomplete = true;
        return;
    }
    int err = restore_container(cache, container, &(struct restore_request){.reshape = true});
    rebuild->incomplete |= err != 0;
    if (err == -ENOSPC) {
        /* The rest would fare no better. Destage is what can make room now. */
        rebuild->work.next = rebuild->work.count;
        rebuild->stalled = cache->cramped = true;
    }
    if (err) {
        rebuild->surveyed_ns = cache_now_ns(cache);
        return;
    }

    uint64_t bytes_per_s = size_bytes * NS_PER_S / (cache_now_ns(cache) - start_ns + 1);
    rebuild->bytes_per_s =
        rebuild->bytes_per_s ? (7 * rebuild->bytes_per_s + bytes_per_s) / 8 : bytes_per_s;
    rebuild->restored++;
    if (damaged) {
        rebuild->rebuilt_bytes[data_class] += size_bytes;
        rebuild->round = commit_open_round(cache);
    }
}

static bool work_step(struct engine *engine)
{
    struct cache *cache = engine->cache;
    struct rebuild *rebuild = &engine->rebuild;
    struct work_list *work = &rebuild->work;

    uint64_t stage = next_stage(work);
    if (stage == STAGE_DONE)
        return false;
    struct container *container = work_item_container(cache, &work->items[work->next]);
    if (container && !container_is_available(cache, container)) {
        rebuild->incomplete = true;
        container = NULL;
    }
    struct diagnosis diagnosis =
        container ? rebuild_diagnose(cache, container) : (struct diagnosis){0};
    if (diagnosis.refetch && !diagnosis.restore && stage == STAGE_REFETCH)
        return refetch_step(engine, container);

    work->next++;
    if (diagnosis.restore)
        restore(engine, container, diagnosis.damaged);
    /* A class counts as whole only once the journal says so. */
    if (next_stage(work) != stage)
        (void)commit_until(cache, rebuild->round);
    return true;
}

static bool step_alone(struct engine *engine)
{
    struct cache *cache = engine->cache;

    /* A member that is joining is about to bring its chunks back, or to take new ones. */
    if (cache->regroup_wanted || cache->topology.joining)
        return !commit_next(cache);
    if (survey_is_due(engine)) {
        survey(engine);
        return true;
    }
    if (standby_retire_step(engine) || work_step(engine) || rebalance_step(engine))
        return true;
    return !engine->rebuild.waiters && (heat_step(engine) || scrub_step(engine));
}

bool rebuild_step(struct engine *engine)
{
    struct cache *cache = engine->cache;

    cache_refresh(cache);
    if (cache->state != ARRAY_UP)
        lost_review(engine);
    if (engine->rebuild.running || cache->state != ARRAY_UP || !cache->admitting)
        return false;
    engine->rebuild.running = true;
    bool worked = step_alone(engine);
    engine->rebuild.running = false;
    cache_announce_progress(cache);
    return worked;
}

/* A turn that fails is no progress, and must not keep a waiter from running out of patience. */
static bool destage_for_room(struct cache *cache)
{
    uint64_t dirty = cache->totals.dirty;
    return destage_step(cache) && cache->totals.dirty < dirty;
}

int rebuild_until(struct engine *engine, bool (*done)(struct engine *engine, void *context),
                  void *context, const struct cancel *cancel)
{
    struct cache *cache = engine->cache;
    struct rebuild *rebuild = &engine->rebuild;
    uint64_t restored = rebuild->restored;
    uint64_t least_dirty = cache->totals.dirty;
    uint64_t progress_ns = cache_now_ns(cache);
    int err = 0;

    rebuild->waiters++;
    while (!err && !done(engine, context)) {
        cache->survey_wanted = true;
        while (!(err = cache_check_cancel(cache, cancel)) &&
               (rebuild_step(engine) || (rebuild->stalled && destage_for_room(cache))))
            continue;
        if (!err && commit_all(cache))
            err = -ENODEV;
        containers_settle(cache);
        containers_collect(cache);
        if (err || done(engine, context))
            break;

        if (!rebuild->stalled || rebuild->restored != restored || cache->totals.dirty < least_dirty)
            progress_ns = cache_now_ns(cache);
        restored = rebuild->restored;
        least_dirty = min_u64(least_dirty, cache->totals.dirty);
        if (cache_now_ns(cache) > progress_ns + PATIENCE_NS)
            err = -ENOSPC;
        uint64_t rest_ns =
            max_u64(20 * NS_PER_MS, containers_end(cache) * SURVEY_NS_PER_CONTAINER / 4);
        cache_unlock(cache);
        runtime_sleep(cache->runtime, rest_ns);
        cache_lock(cache);
    }
    rebuild->waiters--;
    return err;
}
