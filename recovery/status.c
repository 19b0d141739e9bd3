/* Readings of the engine, none of which waits for I/O, and the wait until they say "whole". */
#include <errno.h>

#include "cache-core/flash/class.h"
#include "cache-core/flash/exposure.h"
#include "cache-core/journal/commit.h"
#include "cache-core/journal/journal.h"
#include "cache-core/volume/order.h"
#include "cache-core/volume/throttle.h"
#include "recovery/lost.h"
#include "recovery/rebuild.h"
#include "recovery/standby.h"
#include "recovery/work-list.h"

#define LARGE_ARRAY_CONTAINERS 8192U
#define CENSUS_LIFE_NS_PER_CONTAINER (10 * NS_PER_US)

struct tally {
    struct cache *cache;
    struct census census;
};

static void limit_tolerance(struct class_status *class, int failures)
{
    class->tolerated_failures =
        min_u32(class->tolerated_failures, failures < 0 ? 0 : (uint32_t)failures);
}

static void tally_container(void *context, struct container *container)
{
    struct tally *tally = context;
    struct cache *cache = tally->cache;
    const struct layout *layout = container->layout;
    struct class_status *class = &tally->census.classes[container_class(container)];
    struct diagnosis diagnosis = rebuild_diagnose(cache, container);
    uint64_t size_bytes = (uint64_t)(container->occupied - container->lost) * BLOCK_BYTES;
    uint64_t strip_bytes = cache->geometry.rows * BLOCK_BYTES;
    uint64_t extra_chunks =
        (uint64_t)__builtin_popcount(layout_parity_members(layout) & cache->topology.readable);

    if (!size_bytes)
        return;
    uint32_t live = container_live_strips(cache, container);
    for (uint32_t i = 0; i < layout->strips; i++) {
        int tolerance = container_strip_tolerance(cache, container, i);
        extra_chunks += minus_u64((uint64_t)__builtin_popcount(layout_strip_members(layout, i) &
                                                               cache->topology.readable),
                                  1);
        if ((live >> i & 1) && (container->state == CONTAINER_SEALED || container->dirty))
            limit_tolerance(class, tolerance);
        /* What class 1 tolerates is a promise about all dirty data, however that is tagged. */
        if ((live >> i & 1) && container->dirty)
            limit_tolerance(&tally->census.classes[CLASS_DIRTY], tolerance);
    }
    class->bytes += size_bytes;
    /* An open container has written only a part of its chunks. */
    class->redundancy_bytes += container->state == CONTAINER_OPEN
                                   ? extra_chunks * size_bytes / layout->strips
                                   : extra_chunks * strip_bytes;
    if (diagnosis.restore || diagnosis.refetch)
        class->degraded_bytes += size_bytes;
    if (diagnosis.damaged)
        tally->census.damaged_bytes += size_bytes;
}

/* The superblocks and the journal are class 0 too. */
static void tally_metadata(const struct cache *cache, struct class_status *class)
{
    const struct topology *topology = &cache->topology;
    uint64_t size_bytes =
        (cache->journal->head_page - cache->journal->start_page + SUPERBLOCK_COPIES) * BLOCK_BYTES;
    member_set holders = topology->readable & ~topology->joining;

    class->tolerated_failures = (uint32_t)minus_u64(topology_count_domains(topology, holders), 1);
    class->bytes = holders ? size_bytes : 0;
    class->redundancy_bytes = size_bytes * minus_u64((uint64_t)__builtin_popcount(holders), 1);
    class->degraded_bytes = topology->joining ? size_bytes : 0;
}

static void take_census(struct cache *cache, struct census *census)
{
    struct tally tally = {.cache = cache};

    tally.census.version = cache->topology.version;
    tally.census.changes = commit_changes(cache);
    for (enum data_class data_class = 0; data_class < CLASS_COUNT; data_class++) {
        struct protection given =
            topology_protection(&cache->topology, cache->options.classes[data_class], data_class);
        tally.census.classes[data_class] = (struct class_status){
            .protection = given, .tolerated_failures = protection_tolerance(given)};
    }
    tally_metadata(cache, &tally.census.classes[CLASS_METADATA]);
    containers_visit(cache, containers_end(cache), tally_container, &tally);
    tally.census.taken_ns = cache_now_ns(cache);
    *census = tally.census;
}

/* On a large array a census is costly, so one that is recent, or still true, serves again. */
static bool census_serves(const struct engine *engine)
{
    const struct cache *cache = engine->cache;
    const struct census *census = &engine->census;

    if (containers_end(cache) < LARGE_ARRAY_CONTAINERS || engine->rebuild.waiters ||
        census->version != cache->topology.version)
        return false;
    return census->changes == commit_changes(cache) ||
           cache_now_ns(cache) <
               census->taken_ns + containers_end(cache) * CENSUS_LIFE_NS_PER_CONTAINER;
}

static void read_classes(struct engine *engine, struct engine_status *status)
{
    struct cache *cache = engine->cache;
    const struct topology *topology = &cache->topology;
    const struct census *census = &engine->census;
    uint64_t degraded_bytes = 0;

    lost_review(engine);
    if (!census_serves(engine))
        take_census(cache, &engine->census);
    for (size_t i = 0; i < CLASS_COUNT; i++) {
        status->classes[i] = census->classes[i];
        status->classes[i].rebuilt_bytes = engine->rebuild.rebuilt_bytes[i];
        degraded_bytes += cache->state == ARRAY_UP ? status->classes[i].degraded_bytes : 0;
    }

    limit_tolerance(&status->classes[CLASS_DIRTY], (int)exposure_tolerance(cache));

    bool unsettled = cache->state == ARRAY_UP &&
                     (topology->joining || topology->filling || standby_departing(engine) ||
                      census->version != topology->version ||
                      engine->rebuild.round > commit_durable_round(cache));
    bool spare_due = !cache->read_only && standby_spare_target(engine) >= 0;
    status->whole = !degraded_bytes && !unsettled && !spare_due;
    status->rebuild_left_s =
        engine->rebuild.bytes_per_s ? divide_up(degraded_bytes, engine->rebuild.bytes_per_s) : 0;

    if (cache->totals.lost || array_usurped(cache->array))
        status->health = HEALTH_FAILED;
    else if (cache->state == ARRAY_UP && !cache->read_only &&
             (census->damaged_bytes || unsettled || spare_due))
        status->health = HEALTH_REBUILDING;
    else
        status->health = topology->out || cache->state != ARRAY_UP || census->damaged_bytes
                             ? HEALTH_DEGRADED
                             : HEALTH_HEALTHY;
}

static enum member_health member_health(const struct member_info *info)
{
    switch (info->record.state) {
    case MEMBER_ONLINE:
        return MEMBER_HEALTH_ONLINE;
    case MEMBER_JOINING:
        return MEMBER_HEALTH_JOINING;
    case MEMBER_LEAVING:
        return MEMBER_HEALTH_LEAVING;
    default:
        return info->device ? MEMBER_HEALTH_FAILED : MEMBER_HEALTH_MISSING;
    }
}

/* Of two that share a name, the one that it means comes first: the one that is being replaced. */
static bool comes_before(const struct member_status *a, const struct member_status *b)
{
    if (a->is_log != b->is_log)
        return b->is_log;
    int order = strverscmp(a->name, b->name);
    return order ? order < 0 : b->health == MEMBER_HEALTH_ONLINE;
}

static void add_member(struct engine_status *status, const struct member_info *info)
{
    struct member_status member = {
        .device = info->device,
        .health = member_health(info),
        .is_log = info->record.is_log,
        .size_bytes = info->record.chunks * status->chunk_bytes,
        .used_bytes = info->used_chunks * status->chunk_bytes,
        .read_bytes = info->read_bytes,
        .written_bytes = info->written_bytes,
        .reads = info->reads,
        .writes = info->writes,
        .io_errors = info->io_errors,
        .checksum_errors = info->checksum_errors,
        .read_latency_ns = info->read_latency_ns,
    };
    memcpy(member.name, info->name, sizeof(member.name));
    memcpy(member.domain, info->record.domain, sizeof(member.domain));

    uint32_t place = status->member_count++;
    for (; place > 0 && comes_before(&member, &status->members[place - 1]); place--)
        status->members[place] = status->members[place - 1];
    status->members[place] = member;
    if (info->record.state == MEMBER_ONLINE && !member.is_log) {
        status->flash_bytes += member.size_bytes;
        status->free_bytes += member.size_bytes - member.used_bytes;
    }
}

static void read_totals(struct engine *engine, struct engine_status *status)
{
    struct cache *cache = engine->cache;
    const struct totals *totals = &cache->totals;
    struct array_plan plan = {status->chunk_bytes, status->journal_bytes,
                              cache->geometry.flash_blocks * BLOCK_BYTES};

    status->passing_through = cache->state == ARRAY_PASSING ||
                              (cache->state == ARRAY_DOWN && !totals->lost && !totals->dirty);
    status->journal_used_bytes =
        (cache->journal->head_page - cache->journal->start_page) * BLOCK_BYTES;
    status->cached_bytes = totals->cached * BLOCK_BYTES;
    status->dirty_bytes = totals->dirty * BLOCK_BYTES;
    status->dirty_limit_bytes = throttle_dirty_limit(cache) * BLOCK_BYTES;
    status->memory_bytes = engine_memory_bytes(&plan, cache->cipher != NULL);
    status->flash_written_bytes = array_written_bytes(cache->array);
    status->copied_forward_bytes = totals->copied_forward * BLOCK_BYTES;
    status->evicted_bytes = totals->evicted * BLOCK_BYTES;
    status->repaired_blocks = cache->repaired_blocks;
    status->reconstructed_blocks = cache->reconstructed_blocks;
    status->commits = commit_count(cache);
    status->wear_credit_bytes = policy_wear_account(cache->policy).credit_bytes;
    status->scrub = engine->scrub.status;
    LIST_EACH (link, &cache->volume_list) {
        const struct volume *volume = CONTAINER_OF(link, struct volume, link);
        status->lost_bytes += volume->lost_sectors * SECTOR_BYTES;
        status->unattached_dirty_volumes += !volume->serving && volume_dirty_blocks(volume);
    }
}

void engine_status(struct engine *engine, struct engine_status *status)
{
    const struct array_shape *shape = array_shape(engine->array);
    LOCK_SCOPE(&engine->cache->mutex);

    *status = (struct engine_status){
        .uuid = shape->uuid,
        .cipher = shape->cipher ? cipher_name(shape->cipher) : NULL,
        .chunk_bytes = shape->chunk_bytes,
        .journal_bytes = shape->journal_bytes,
    };
    read_classes(engine, status);
    read_totals(engine, status);
    for (uint32_t member = 0; member < MAX_MEMBERS; member++) {
        struct member_info info;
        array_member_info(engine->array, member, &info);
        if (info.record.state != MEMBER_UNUSED && info.record.state != MEMBER_RETIRED)
            add_member(status, &info);
    }
}

static bool is_whole(struct engine *engine, void *context)
{
    struct engine_status *status = context;

    standby_spare_step(engine);
    read_classes(engine, status);
    return status->whole;
}

int engine_wait_whole(struct engine *engine, const struct cancel *cancel, struct error *error)
{
    struct cache *cache = engine->cache;
    struct engine_status status;
    LOCK_SCOPE(&cache->mutex);

    standby_hasten_spare(engine);
    /* Parity comes only with the seal. */
    int err = cache->options.classes[CLASS_COLD].parity && engine_seal_all(cache) ? -ENODEV : 0;
    if (!err)
        err = rebuild_until(engine, is_whole, &status, cancel);
    if (err == -ENOSPC)
        return error_set(
            error, ENOSPC,
            "the SSDs have no room for the missing copies; run `larder drain`, or add an SSD");
    if (!err && cache->totals.lost)
        return error_set(
            error, EIO,
            "all that can be rebuilt has been, but dirty data is lost; see `larder lost`");
    return engine_explain(!err && cache->state != ARRAY_UP ? -ENODEV : err, error);
}

static void read_volume(struct volume *volume, struct volume_status *status)
{
    struct cache *cache = volume->cache;
    uint64_t now_ns = cache_now_ns(cache);
    uint64_t since_ns = volume->destager.dirty_since_ns;

    *status = (struct volume_status){
        .options = volume->options,
        .backend_failing = volume->destager.failing,
        .held = volume->held,
        .untold_drop = volume->record.owes_an_error ? volume->backend.drops + 1 : 0,
        .size_bytes = volume->record.size_bytes,
        .cached_bytes = volume->cached_blocks * BLOCK_BYTES,
        .share_bytes = volume->serving
                           ? policy_volume_share(cache->policy, volume->record.id) * BLOCK_BYTES
                           : 0,
        .dirty_bytes = volume_dirty_blocks(volume) * BLOCK_BYTES,
        .lost_bytes = volume->lost_sectors * SECTOR_BYTES,
        .lag_s = since_ns && volume_dirty_blocks(volume) ? (now_ns - since_ns) / NS_PER_S : 0,
        .read_hit_blocks = volume->read_hit_blocks,
        .read_miss_blocks = volume->read_miss_blocks,
        .written_blocks = volume->written_blocks,
        .bypassed_blocks = volume->bypassed_blocks,
        .destaged_bytes = volume->destager.destaged_bytes,
        .trimmed_dirty_bytes = volume->trimmed_dirty_blocks * BLOCK_BYTES,
        .backend_read_bytes = volume->backend.read_bytes,
        .backend_written_bytes = volume->backend.written_bytes,
        .tags = volume->tags.count,
    };
    if (volume->order)
        status->lag_s = order_lag_s(volume->order, now_ns);
}

void engine_volume_status(struct volume *volume, struct volume_status *status)
{
    cache_lock(volume->cache);
    lost_review(volume->engine);
    read_volume(volume, status);
    cache_unlock(volume->cache);
    if (volume->delta)
        status->delta = delta_status(volume->delta);
}

void engine_list_volumes(struct engine *engine,
                         void (*visit)(void *context, const char *name, bool attached,
                                       const struct volume_status *status),
                         void *context)
{
    LOCK_SCOPE(&engine->cache->mutex);

    lost_review(engine);
    LIST_EACH (link, &engine->cache->volume_list) {
        struct volume *volume = CONTAINER_OF(link, struct volume, link);
        struct volume_status status;
        read_volume(volume, &status);
        visit(context, volume->record.name, volume->serving, &status);
    }
}
