#include "cli/offline/examine.h"

#include <errno.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>

#include "cli/fields.h"
#include "cli/offline/leases.h"
#include "cli/output.h"
#include "common/settings.h"
#include "recovery/engine.h"
#include "redundancy/raid/raid.h"
#include "service/json.h"

__attribute__((format(printf, 2, 3))) static void add_problem(json_t *report, const char *format,
                                                              ...)
{
    struct error problem;
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(problem.text, sizeof(problem.text), format, arguments);
    va_end(arguments);
    json_array_append_new(json_array_at(report, "problems"), json_text(problem.text));
}

/* A device that was left out is no damage, but one that was given and cannot be used is. */
static void add_device(json_t *report, const char *name, const struct device *device, bool failed,
                       bool catching_up)
{
    const char *state = catching_up ? "incomplete" : "online";
    if (!device || failed)
        state = device ? "failed" : "missing";

    json_t *row = json_object();
    json_put_text(row, "name", name);
    json_put_text(row, "path", device ? device->path : NULL);
    json_put_text(row, "state", state);
    json_put_u64(row, "size_bytes", device ? device->size_bytes : 0);
    json_array_append_new(json_array_at(report, "devices"), row);
    if (device && failed)
        add_problem(report, "%s (%s) has failed or is stale; replace it", name, device->path);
}

static void add_scrub(json_t *report, uint64_t verified_bytes, uint64_t repairable_blocks,
                      uint64_t lost_blocks)
{
    json_put_u64(report, "verified_bytes", verified_bytes);
    json_put_u64(report, "repairable_blocks", repairable_blocks);
    json_put_u64(report, "unrepairable_blocks", lost_blocks);
    if (repairable_blocks)
        add_problem(report,
                    "%" PRIu64 " damaged block%s can be repaired; serve, and run larder scrub",
                    repairable_blocks, plural(repairable_blocks));
    if (lost_blocks)
        add_problem(report,
                    "%" PRIu64 " damaged block%s cannot be repaired; serve, and see larder lost",
                    lost_blocks, plural(lost_blocks));
}

static void add_lost(json_t *report, uint64_t lost_bytes)
{
    json_put_u64(report, "lost_bytes", lost_bytes);
    if (lost_bytes)
        add_problem(report, "%s is lost with these devices alone; bring back the missing ones",
                    size_format(lost_bytes).text);
}

/* The array */

/* Inspection judges the devices by themselves, whatever a state directory knows of them. */
static int load_no_facts(struct facts_store *store, const struct uuid *array,
                         struct array_facts *facts)
{
    (void)store;
    (void)array;
    *facts = (struct array_facts){0};
    return 0;
}

static int save_no_facts(struct facts_store *store, const struct uuid *array,
                         const struct array_facts *facts)
{
    (void)store;
    (void)array;
    (void)facts;
    return -EROFS;
}

static bool owner_is_gone(const struct owner *owner)
{
    (void)owner;
    return false;
}

static void add_volume(void *report, const char *name, bool attached,
                       const struct volume_status *status)
{
    (void)attached;
    json_t *row = json_object();
    json_put_text(row, "name", name);
    json_put_u64(row, "size_bytes", status->size_bytes);
    json_put_u64(row, "cached_bytes", status->cached_bytes);
    json_put_u64(row, "dirty_bytes", status->dirty_bytes);
    json_put_u64(row, "lost_bytes", status->lost_bytes);
    json_array_append_new(json_array_at(report, "volumes"), row);
}

static void describe_array(struct engine *engine, json_t *report)
{
    struct engine_status status;
    engine_status(engine, &status);
    json_put_text(report, "cipher", status.cipher);
    json_put_u64(report, "chunk_bytes", status.chunk_bytes);
    json_put_u64(report, "journal_bytes", status.journal_bytes);
    json_put_u64(report, "size_bytes", status.flash_bytes);
    json_put_u64(report, "cached_bytes", status.cached_bytes);
    json_put_u64(report, "dirty_bytes", status.dirty_bytes);
    add_lost(report, status.lost_bytes);

    for (uint32_t i = 0; i < status.member_count; i++) {
        const struct member_status *member = &status.members[i];
        add_device(report, member->name, member->device, member->health == MEMBER_HEALTH_FAILED,
                   member->health == MEMBER_HEALTH_JOINING);
        if (member->checksum_errors || member->io_errors)
            add_problem(report, "%s gave %" PRIu64 " bad checksums and %" PRIu64 " I/O errors",
                        member->name, member->checksum_errors, member->io_errors);
    }
    (void)json_array_at(report, "volumes");
    engine_list_volumes(engine, add_volume, report);
}

static int open_array(const struct examination *examination, struct engine **engine,
                      struct error *error)
{
    static struct facts_store no_facts = {load_no_facts, save_no_facts};
    struct device *ssds[MAX_MEMBERS];
    struct engine_setup setup = {
        .array = {.runtime = runtime_system(),
                  .ssds = ssds,
                  .key = examination->key,
                  .facts = &no_facts,
                  .owner_lives = owner_is_gone,
                  .read_only = true},
        .options = default_cache_options,
    };
    for (uint32_t i = 0; i < examination->count && i < MAX_MEMBERS; i++) {
        struct member_label label;
        struct device *device = examination->devices[i];
        if (array_read_label(device, &label, NULL) == 0 && strcmp(label.name, "log") == 0)
            setup.array.log = device;
        else
            ssds[setup.array.ssd_count++] = device;
    }
    return engine_open(&setup, engine, error);
}

void examine_array(const struct examination *examination, json_t *report)
{
    struct engine *engine;
    struct error error;
    if (leases_check(examination->devices, examination->count, &error) ||
        open_array(examination, &engine, &error)) {
        add_problem(report, "%s", error.text);
        return;
    }

    struct scrub_status scrub;
    if (!examination->quick && engine_scrub(engine, NULL, &scrub, &error))
        add_problem(report, "%s", error.text);
    else if (!examination->quick)
        add_scrub(report, scrub.done_bytes, scrub.repaired_blocks + scrub.dropped_blocks,
                  scrub.lost_blocks);
    describe_array(engine, report);
    engine_free(engine);
}

/* The RAID */

static void describe_raid(struct raid *raid, json_t *report)
{
    struct raid_status status;
    raid_status(raid, &status);
    json_put_u64(report, "level", status.shape.level);
    json_put_u64(report, "chunk_bytes", status.shape.chunk_bytes);
    json_put_u64(report, "size_bytes", status.shape.size_bytes);
    json_put_u64(report, "stale_stripes", status.unsynced_stripes);
    add_lost(report, status.lost_bytes);
    for (uint32_t i = 0; i < status.shape.member_count; i++) {
        const struct raid_member_status *member = &status.members[i];
        add_device(report, member->name, member->device, member->health == RAID_MEMBER_FAILED,
                   member->health == RAID_MEMBER_REBUILDING);
    }
}

void examine_raid(const struct examination *examination, json_t *report)
{
    struct raid_setup setup = {.runtime = runtime_system(),
                               .members = examination->devices,
                               .member_count = examination->count,
                               .read_only = true};
    struct raid *raid;
    struct error error;
    if (raid_open(&setup, &raid, &error)) {
        add_problem(report, "%s", error.text);
        return;
    }

    struct raid_scrub_status scrub;
    if (!examination->quick && raid_scrub(raid, NULL, &scrub, &error))
        add_problem(report, "%s", error.text);
    else if (!examination->quick)
        add_scrub(report, scrub.done_bytes, scrub.repaired_blocks, scrub.lost_blocks);
    describe_raid(raid, report);
    raid_free(raid);
}
