#include "cli/monitor/verdict.h"

#include <inttypes.h>
#include <stdio.h>

#include "cli/fields.h"
#include "cli/output.h"
#include "common/options.h"
#include "common/units.h"

enum {
    POOR_HIT_PERCENT = 20,
};

static const json_t *class_of(const json_t *status, enum data_class data_class)
{
    return json_array_get(json_object_get(status, "classes"), data_class);
}

static bool has_cache(const json_t *status)
{
    return json_child(status, "array") && !json_flag_at(status, "passing_through");
}

/* Dirty data needs its metadata too. */
static uint64_t tolerated_failures(const json_t *status)
{
    return min_u64(json_u64_at(class_of(status, CLASS_METADATA), "tolerated_failures"),
                   json_u64_at(class_of(status, CLASS_DIRTY), "tolerated_failures"));
}

static bool any_volume_writes_back(const json_t *status)
{
    size_t index;
    json_t *volume;
    json_array_foreach (json_object_get(status, "volumes"), index, volume)
        if (!json_flag_at(volume, "read_only") &&
            (json_text_is(volume, "mode", "writeback") || json_text_is(volume, "mode", "ordered")))
            return true;
    return false;
}

static bool any_raid_failed(const json_t *status)
{
    size_t index;
    json_t *volume;
    json_array_foreach (json_object_get(status, "volumes"), index, volume)
        if (json_text_is(json_child(volume, "raid"), "state", "failed"))
            return true;
    return false;
}

static void judge_safety(const json_t *status, struct string_list *lines)
{
    struct size_text dirty = json_size_at(status, "dirty_bytes");
    if (json_u64_at(status, "lost_bytes"))
        string_list_addf(lines, "NO: %s is lost, and gives I/O errors",
                         json_size_at(status, "lost_bytes").text);
    else if (any_raid_failed(status))
        string_list_add(lines, "NO: a RAID has lost more members than its parity covers");
    else if (json_text_is(status, "state", "failed"))
        string_list_addf(lines, "AT RISK: a device that is needed has failed; %s is dirty",
                         dirty.text);
    else if (!json_u64_at(status, "dirty_bytes"))
        string_list_add(lines, "yes: nothing is dirty, so the backend has it all");
    else if (tolerated_failures(status) == 0)
        string_list_addf(lines, "AT RISK: %s is dirty, and some of it has only one copy",
                         dirty.text);
    else
        string_list_addf(lines, "yes: %s is dirty, and protected by %s", dirty.text,
                         json_text_at(class_of(status, CLASS_DIRTY), "protection"));

    uint64_t stale = json_u64_at(status, "stale_stripes");
    if (stale)
        string_list_addf(lines, "the parity of %" PRIu64 " RAID stripe%s is not yet current", stale,
                         plural(stale));
}

static void judge_margin(const json_t *status, struct string_list *lines)
{
    uint64_t failures = tolerated_failures(status);
    const char *device = json_named(status, "devices", "log") ? "cache device" : "SSD";
    if (!has_cache(status))
        string_list_add(lines, "no SSD is in use");
    else if (failures)
        string_list_addf(lines, "%" PRIu64 " more %s%s may fail without loss of data", failures,
                         device, plural(failures));
    else if (json_u64_at(status, "dirty_bytes") || any_volume_writes_back(status))
        string_list_addf(lines, "0 more %ss may fail: the next would lose dirty data", device);
    else
        string_list_add(lines, "every SSD may fail without loss of data, as writes go through");

    size_t index;
    json_t *volume;
    uint64_t members = UINT64_MAX;
    json_array_foreach (json_object_get(status, "volumes"), index, volume)
        if (json_child(volume, "raid"))
            members =
                min_u64(members, json_u64_at(json_child(volume, "raid"), "tolerated_failures"));
    if (members != UINT64_MAX)
        string_list_addf(lines, "%" PRIu64 " more RAID member%s may fail", members,
                         plural(members));
}

static void judge_benefit(const json_t *status, struct string_list *lines)
{
    uint64_t hits = json_sum_over(status, "volumes", "read_hit_blocks");
    uint64_t reads = hits + json_sum_over(status, "volumes", "read_miss_blocks");
    uint64_t written = json_sum_over(status, "volumes", "written_blocks");
    uint64_t absorbed = minus_u64(written, json_sum_over(status, "volumes", "bypassed_blocks"));
    bool helping = 100 * (hits + absorbed) >= POOR_HIT_PERCENT * (reads + written);

    if (!has_cache(status)) {
        string_list_add(lines, "no: every request goes to the backend");
        return;
    }
    if (reads + written == 0)
        string_list_add(lines, "too early to say: there has been no request");
    else if (written == 0)
        string_list_addf(lines, "%s: read hits %s", helping ? "yes" : "hardly",
                         percent_text(hits, reads).text);
    else if (reads == 0)
        string_list_addf(lines, "%s: writes cached %s", helping ? "yes" : "hardly",
                         percent_text(absorbed, written).text);
    else
        string_list_addf(lines, "%s: read hits %s, writes cached %s", helping ? "yes" : "hardly",
                         percent_text(hits, reads).text, percent_text(absorbed, written).text);

    const json_t *array = json_child(status, "array");
    string_list_addf(
        lines, "%s is cached; %s of %s of flash is free", json_size_at(status, "cached_bytes").text,
        json_size_at(array, "free_bytes").text, json_size_at(array, "flash_bytes").text);
}

static void advise_on_device(const json_t *device, struct string_list *lines)
{
    const char *name = json_text_at(device, "name");
    const char *state = json_text_is(device, "state", "failed") ? "has failed" : "is missing";
    bool out = json_text_is(device, "state", "failed") || json_text_is(device, "state", "missing");
    uint64_t errors = json_u64_at(device, "io_errors") + json_u64_at(device, "checksum_errors");

    if (out && json_text_is(device, "role", "backend"))
        string_list_addf(lines, "%s %s: bring it back; its dirty data is kept", name, state);
    else if (out)
        string_list_addf(lines, "%s %s: larder replace %s DEVICE", name, state, name);
    else if (errors)
        string_list_addf(lines, "%s has had %" PRIu64 " error%s: larder scrub, and watch it", name,
                         errors, plural(errors));
}

static void advise(const json_t *status, struct string_list *lines)
{
    const json_t *array = json_child(status, "array");
    if (json_u64_at(status, "lost_bytes"))
        string_list_add(lines, "see larder lost; restore those files, or larder lost --accept");

    size_t index;
    json_t *item;
    json_array_foreach (json_object_get(status, "devices"), index, item)
        advise_on_device(item, lines);
    json_array_foreach (json_object_get(status, "volumes"), index, item) {
        const char *name = volume_label(json_text_at(item, "name"));
        if (!json_flag_at(item, "attached") && json_u64_at(item, "dirty_bytes"))
            string_list_addf(lines, "volume %s has dirty data but no backend: larder volume add",
                             name);
        if (json_flag_at(item, "held"))
            string_list_addf(lines, "let the checkpoint of volume %s finish", name);
    }

    if (json_flag_at(status, "passing_through"))
        string_list_add(lines, array ? "no SSD is left: larder replace NAME DEVICE"
                                     : "no SSD is left: format a new array, and restart with it");
    if (!json_flag_at(status, "whole") && json_text_is(status, "state", "rebuilding")) {
        uint64_t left_s = json_u64_at(array, "rebuild_left_s");
        if (left_s)
            string_list_addf(lines, "let the rebuild finish, in about %s: larder wait",
                             duration_text(left_s).text);
        else
            string_list_add(lines, "let the rebuild finish: larder wait");
    }
    if (has_cache(status) && tolerated_failures(status) == 0 && any_volume_writes_back(status))
        string_list_add(lines, "add an SSD or a log, or larder set mode=writethrough");
    if (lines->count == 0)
        string_list_add(lines, "nothing");
}

void verdict_make(const json_t *status, struct verdict *verdict)
{
    *verdict = (struct verdict){0};
    judge_safety(status, &verdict->safety);
    judge_margin(status, &verdict->margin);
    judge_benefit(status, &verdict->benefit);
    advise(status, &verdict->advice);
}

void verdict_free(struct verdict *verdict)
{
    string_list_free(&verdict->safety);
    string_list_free(&verdict->margin);
    string_list_free(&verdict->benefit);
    string_list_free(&verdict->advice);
}
