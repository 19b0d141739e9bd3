/* The status, as docs/control.md lays it out. It is read under the server's lock, which keeps every
 * device that the engine or a RAID names from being closed meanwhile. */
#include "common/units.h"
#include "service/backend.h"
#include "service/commands/call.h"
#include "service/health.h"
#include "service/volumes.h"

/* Copies a counter under its own name. */
#define PUT(object, source, field) json_put_u64(object, #field, (source)->field)

static const char *const ssd_states[] = {
    [MEMBER_HEALTH_ONLINE] = "online",   [MEMBER_HEALTH_JOINING] = "joining",
    [MEMBER_HEALTH_LEAVING] = "leaving", [MEMBER_HEALTH_FAILED] = "failed",
    [MEMBER_HEALTH_MISSING] = "missing",
};

static const char *const member_states[] = {
    [RAID_MEMBER_ONLINE] = "online",
    [RAID_MEMBER_REBUILDING] = "rebuilding",
    [RAID_MEMBER_FAILED] = "failed",
    [RAID_MEMBER_MISSING] = "missing",
};

struct report {
    struct server *server;
    bool histograms;
    json_t *devices;
    json_t *volumes;
    bool whole;
    uint64_t raid_lost_bytes;
    uint64_t stale_stripes;
};

/* Gives an object that the list owns, or NULL if memory has run out. */
static json_t *add_object(json_t *list)
{
    json_t *object = json_object();
    return json_array_append_new(list, object) ? NULL : object;
}

static json_t *add_device(struct report *report, const char *name, enum role role, const char *path,
                          const char *state, uint64_t size_bytes)
{
    json_t *device = add_object(report->devices);
    json_put_text(device, "name", name);
    json_put_text(device, "role", role_name(role));
    json_put_text(device, "path", path);
    json_put_text(device, "state", state);
    json_put_u64(device, "size_bytes", size_bytes);
    json_put_u64(device, "read_bytes", 0);
    json_put_u64(device, "written_bytes", 0);
    return device;
}

/* The array */

static void add_ssd(struct report *report, const struct member_status *member)
{
    json_t *device = add_device(report, member->name, member->is_log ? ROLE_LOG : ROLE_SSD,
                                member->device ? member->device->path : NULL,
                                ssd_states[member->health], member->size_bytes);
    json_put_text(device, "domain", member->domain);
    PUT(device, member, used_bytes);
    PUT(device, member, read_bytes);
    PUT(device, member, written_bytes);
    PUT(device, member, reads);
    PUT(device, member, writes);
    PUT(device, member, io_errors);
    PUT(device, member, checksum_errors);
    PUT(device, member, read_latency_ns);
}

static void add_spares(struct report *report, const struct engine_status *status)
{
    for (const struct held_device *held = report->server->inventory; held; held = held->next) {
        bool waiting = held->role == ROLE_SPARE && *held->name;
        for (uint32_t i = 0; i < status->member_count; i++)
            waiting &= status->members[i].device != held->device;
        if (waiting)
            add_device(report, held->name, ROLE_SPARE, held->device->path, "spare",
                       held->device->size_bytes);
    }
}

static json_t *describe_classes(const struct engine_status *status)
{
    json_t *classes = json_array();
    for (size_t i = 0; i < CLASS_COUNT; i++) {
        const struct class_status *from = &status->classes[i];
        json_t *class = add_object(classes);
        json_put_u64(class, "class", i);
        json_put_text(class, "protection", protection_text(from->protection).text);
        PUT(class, from, tolerated_failures);
        PUT(class, from, bytes);
        PUT(class, from, redundancy_bytes);
        PUT(class, from, degraded_bytes);
        PUT(class, from, rebuilt_bytes);
    }
    return classes;
}

static json_t *describe_scrub(const struct scrub_status *status)
{
    json_t *scrub = json_object();
    json_put_bool(scrub, "running", status->running);
    PUT(scrub, status, passes);
    PUT(scrub, status, done_bytes);
    PUT(scrub, status, total_bytes);
    PUT(scrub, status, repaired_blocks);
    PUT(scrub, status, dropped_blocks);
    PUT(scrub, status, lost_blocks);
    return scrub;
}

static json_t *describe_array(const struct engine_status *status,
                              const struct cache_options *options)
{
    json_t *array = json_object();
    json_put_text(array, "uuid", uuid_string(&status->uuid).text);
    json_put_text(array, "state", health_name(status->health));
    json_put_text(array, "cipher", status->cipher);
    json_put_text(array, "eviction", eviction_name(options->eviction));
    PUT(array, status, chunk_bytes);
    PUT(array, status, journal_bytes);
    PUT(array, status, journal_used_bytes);
    PUT(array, status, flash_bytes);
    PUT(array, status, free_bytes);
    PUT(array, status, dirty_limit_bytes);
    PUT(array, status, memory_bytes);
    PUT(array, status, flash_written_bytes);
    PUT(array, status, copied_forward_bytes);
    PUT(array, status, evicted_bytes);
    PUT(array, status, repaired_blocks);
    PUT(array, status, reconstructed_blocks);
    PUT(array, status, commits);
    PUT(array, status, rebuild_left_s);
    PUT(array, status, unattached_dirty_volumes);
    json_put(array, "wear_limit_dwpd", json_real(options->wear_limit_dwpd));
    json_put(array, "wear_credit_bytes", json_integer(status->wear_credit_bytes));
    json_put(array, "scrub", describe_scrub(&status->scrub));
    return array;
}

/* A RAID */

static void add_member(struct report *report, const struct served_volume *volume,
                       const struct raid_member_status *member, uint64_t size_bytes)
{
    char name[FAULT_NAME_BYTES];
    backend_qualify(volume, member->name, name);
    json_t *device =
        add_device(report, name, ROLE_MEMBER, member->device ? member->device->path : NULL,
                   member_states[member->health], size_bytes);
    json_put_text(device, "volume", volume->name);
    PUT(device, member, rebuilt_bytes);
    PUT(device, member, read_bytes);
    PUT(device, member, written_bytes);
    PUT(device, member, reads);
    PUT(device, member, writes);
    PUT(device, member, io_errors);
}

static json_t *describe_raid(const struct raid_status *status)
{
    const struct scrub_status scrub = {.running = status->scrub.running,
                                       .passes = status->scrub.passes,
                                       .done_bytes = status->scrub.done_bytes,
                                       .total_bytes = status->scrub.total_bytes,
                                       .repaired_blocks = status->scrub.repaired_blocks,
                                       .lost_blocks = status->scrub.lost_blocks};
    json_t *raid = json_object();
    json_put_text(raid, "uuid", uuid_string(&status->uuid).text);
    json_put_text(raid, "state", health_name(health_of_raid(status->health)));
    json_put_bool(raid, "whole", status->whole);
    json_put_u64(raid, "members", status->shape.member_count);
    PUT(raid, &status->shape, level);
    PUT(raid, &status->shape, chunk_bytes);
    PUT(raid, &status->shape, member_bytes);
    PUT(raid, status, tolerated_failures);
    PUT(raid, status, unsynced_stripes);
    PUT(raid, status, lost_bytes);
    PUT(raid, status, full_stripe_writes);
    PUT(raid, status, read_modify_writes);
    PUT(raid, status, reconstruct_writes);
    PUT(raid, status, reconstructed_blocks);
    json_put(raid, "scrub", describe_scrub(&scrub));
    return raid;
}

static void add_raid(struct report *report, const struct served_volume *volume, json_t *entry)
{
    struct raid_status status;
    raid_status(volume->raid, &status);

    for (uint32_t i = 0; i < status.shape.member_count; i++)
        add_member(report, volume, &status.members[i], status.shape.member_bytes);
    json_put(entry, "raid", describe_raid(&status));
    json_put_u64(entry, "stale_stripes",
                 json_u64_at(entry, "stale_stripes") + status.unsynced_stripes);
    json_put_u64(entry, "lost_bytes", json_u64_at(entry, "lost_bytes") + status.lost_bytes);
    report->stale_stripes += status.unsynced_stripes;
    report->raid_lost_bytes += status.lost_bytes;
    report->whole &= status.whole;
}

/* Volumes */

static void put_cache_counters(json_t *entry, const struct volume_status *status)
{
    json_put_text(entry, "mode", write_mode_name(status->options.mode));
    json_put_bool(entry, "write_allocate", status->options.write_allocate);
    json_put_text(entry, "destage", status->options.destage == DESTAGE_LAZY ? "lazy" : "idle");
    PUT(entry, &status->options, min_cache_bytes);
    PUT(entry, &status->options, max_cache_bytes);
    json_put_bool(entry, "backend_failing", status->backend_failing);
    json_put_bool(entry, "held", status->held);
    PUT(entry, status, size_bytes);
    PUT(entry, status, lag_s);
    PUT(entry, status, cached_bytes);
    PUT(entry, status, share_bytes);
    PUT(entry, status, dirty_bytes);
    PUT(entry, status, lost_bytes);
    PUT(entry, status, tags);
    PUT(entry, status, read_hit_blocks);
    PUT(entry, status, read_miss_blocks);
    PUT(entry, status, written_blocks);
    PUT(entry, status, bypassed_blocks);
    PUT(entry, status, destaged_bytes);
    PUT(entry, status, trimmed_dirty_bytes);
    PUT(entry, status, backend_read_bytes);
    PUT(entry, status, backend_written_bytes);
    PUT(entry, &status->delta, stale_stripes);

    json_t *delta = json_object_at(entry, "delta");
    PUT(delta, &status->delta, deltas);
    PUT(delta, &status->delta, stored_bytes);
    PUT(delta, &status->delta, deferred_writes);
}

static void add_backend(struct report *report, const struct served_volume *volume,
                        const struct volume_status *status)
{
    char name[FAULT_NAME_BYTES];
    const char *state = !volume->available        ? "missing"
                        : status->backend_failing ? "failed"
                                                  : "online";

    backend_qualify(volume, "backend", name);
    json_t *device =
        add_device(report, name, ROLE_BACKEND, volume->backend_name, state, status->size_bytes);
    json_put_text(device, "volume", volume->name);
    json_put_u64(device, "read_bytes", status->backend_read_bytes);
    json_put_u64(device, "written_bytes", status->backend_written_bytes);
}

/* `volume` is NULL for one that only the array knows. */
static json_t *add_entry(struct report *report, const char *name,
                         const struct served_volume *volume, const struct volume_status *status)
{
    bool attached = volume && volume->available;
    json_t *entry = add_object(report->volumes);

    json_put_text(entry, "name", name);
    json_put_bool(entry, "attached", attached);
    json_put(entry, "uri",
             attached ? listeners_uri(&report->server->listeners, name) : json_null());
    json_put_text(entry, "backend", volume ? volume->backend_name : NULL);
    json_put_bool(entry, "read_only", attached && volume->front.read_only);
    json_put_u64(entry, "connections", volume ? volume->connections : 0);
    put_cache_counters(entry, status);
    json_put(entry, "raid", json_null());
    json_put(entry, "requests",
             meter_describe(volume ? volume->front.meter : NULL, report->histograms));
    report->stale_stripes += status->delta.stale_stripes;
    if (volume)
        add_backend(report, volume, status);
    return entry;
}

static void add_served(struct report *report, const struct served_volume *volume)
{
    struct volume_status status = {.options.mode = MODE_PASSTHROUGH};

    if (volume->available && volume->front.cached) {
        engine_volume_status(volume->front.cached, &status);
    } else if (volume->available) {
        status.size_bytes = volume->front.size_bytes;
        status.backend_read_bytes = meter_bytes(volume->front.meter, REQUEST_READ);
        status.backend_written_bytes = meter_bytes(volume->front.meter, REQUEST_WRITE);
    }
    json_t *entry = add_entry(report, volume->name, volume, &status);
    if (volume->available && volume->raid)
        add_raid(report, volume, entry);
}

static void add_if_unavailable(void *context, const char *name, bool attached,
                               const struct volume_status *status)
{
    struct report *report = context;
    const struct served_volume *volume = volumes_find(report->server, name);
    (void)attached;
    if (!volume || !volume->available)
        add_entry(report, name, volume, status);
}

static void add_volumes(struct report *report)
{
    struct server *server = report->server;
    for (const struct served_volume *volume = server->volumes; volume; volume = volume->next)
        if (volume->available || !server->engine)
            add_served(report, volume);
    if (server->engine)
        engine_list_volumes(server->engine, add_if_unavailable, report);
}

/* The whole */

static void put_server(json_t *status, const struct server *server)
{
    static const enum setting_layer layers[] = {LAYER_ARRAY, LAYER_CACHE, LAYER_DELTA, LAYER_FAULT,
                                                LAYER_PLUGIN};

    json_put_u64(status, "pid", server->owner.pid);
    json_put_u64(status, "uptime_s",
                 (runtime_now_ns(runtime_system()) - server->started_ns) / NS_PER_S);
    json_put_text(status, "run_dir", server->run_dir.path);
    json_put_bool(status, "read_only", stack_is_read_only(&server->stack));
    for (size_t i = 0; i < COUNT_OF(layers); i++)
        if (stack_has(&server->stack, layers[i]))
            json_set_add(json_array_at(status, "layers"), layer_name(layers[i]));
    json_put(status, "nbd", listeners_describe(&server->listeners));
}

int command_status(struct call *call)
{
    struct server *server = call->server;
    JSON_SCOPE(devices) = json_array();
    JSON_SCOPE(volumes) = json_array();
    struct engine_status engine;

    LOCK_SCOPE(&server->lock);
    enum health health = health_read(server, &engine);
    struct report report = {.server = server,
                            .histograms = call_flag(call, "histograms"),
                            .devices = devices,
                            .volumes = volumes,
                            .whole = engine.whole};
    for (uint32_t i = 0; i < engine.member_count; i++)
        add_ssd(&report, &engine.members[i]);
    add_spares(&report, &engine);
    add_volumes(&report);

    json_t *status = json_object_at(call->reply, "status");
    json_put_text(status, "state", health_name(health));
    json_put_bool(status, "whole", report.whole);
    json_put_bool(status, "passing_through", engine.passing_through);
    PUT(status, &engine, dirty_bytes);
    json_put_u64(status, "lost_bytes", engine.lost_bytes + report.raid_lost_bytes);
    PUT(status, &engine, cached_bytes);
    PUT(status, &report, stale_stripes);
    put_server(status, server);
    json_put(status, "array",
             server->engine ? describe_array(&engine, &server->cache_options) : json_null());
    json_put(status, "classes", server->engine ? describe_classes(&engine) : json_array());
    json_put(status, "devices", json_incref(devices));
    json_put(status, "volumes", json_incref(volumes));
    return 0;
}
