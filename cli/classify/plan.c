#include "cli/classify/plan.h"

#include <errno.h>
#include <inttypes.h>

#include "cli/classify/ext.h"
#include "cli/classify/mounted.h"
#include "cli/classify/names.h"
#include "common/options.h"
#include "common/units.h"

struct plan {
    const struct plan_request *request;
    struct device *device;
    struct partition_map map; /* only the partitions that were asked for */
    struct ranges taken;
    json_t *tags;
    json_t *notes;
};

static int choose_partition(struct plan *plan, struct error *error)
{
    struct partition_map *map = &plan->map;
    uint32_t number = plan->request->partition;
    if (number == 0)
        return 0;
    if (map->partitions[0].number == 0)
        return error_set(error, ENOENT, "the volume has no partition table; leave out --partition");

    for (uint32_t i = 0; i < map->count; i++) {
        if (map->partitions[i].number == number) {
            struct partition chosen = map->partitions[i];
            partition_map_free(map);
            map->partitions[map->count++] = chosen;
            return 0;
        }
    }
    return error_set(error, ENOENT, "the volume has no partition %u; --dry-run lists them", number);
}

static json_t *partitions_to_json(const struct partition_map *map)
{
    json_t *list = json_array();
    for (uint32_t i = 0; i < map->count; i++) {
        const struct partition *partition = &map->partitions[i];
        json_array_append_new(
            list, json_pack("{sI sI sI so}", "number", (json_int_t)partition->number, "offset",
                            (json_int_t)partition->range.offset, "size_bytes",
                            (json_int_t)partition->range.size_bytes, "type",
                            partition->type[0] ? name_to_json(partition->type) : json_null()));
    }
    return list;
}

/* Leaves in `ranges` the whole blocks that no earlier group has, and takes them. */
static void take(struct plan *plan, struct ranges *ranges)
{
    ranges_settle(ranges, BLOCK_BYTES);
    ranges_subtract(ranges, &plan->taken);
    ranges_add_all(&plan->taken, ranges);
    ranges_settle(&plan->taken, BLOCK_BYTES);

    struct byte_range beyond = {plan->device->size_bytes, BLOCK_BYTES};
    ranges_subtract(ranges, &(struct ranges){.items = &beyond, .count = 1});
}

/* Takes over `group`. */
static int add_group(struct plan *plan, json_t *group, const struct ranges *ranges,
                     struct error *error)
{
    json_object_set_new(group, "bytes", json_integer((json_int_t)ranges_bytes(ranges)));
    bool failed = json_object_set_new(group, "ranges", ranges_to_json(ranges));
    if (json_array_append_new(plan->tags, group) || failed || ranges->overflowed)
        return error_set(
            error, ENOMEM,
            "the volume has too many ranges to tag; choose a partition or fewer files");
    return 0;
}

static void close_with_note(struct plan *plan, struct ext *ext)
{
    if (ext->skipped > 0)
        json_array_append_new(plan->notes,
                              json_sprintf("%s is mounted or was not unmounted, and %" PRIu64
                                           " parts of it were unreadable; run `sync` there and "
                                           "classify again, or else e2fsck",
                                           ext->partition->name, ext->skipped));
    ext_close(ext);
}

static uint32_t count_ext(const struct partition_map *map, const struct partition **last)
{
    uint32_t count = 0;
    for (uint32_t i = 0; i < map->count; i++) {
        if (partition_is_ext(&map->partitions[i])) {
            *last = &map->partitions[i];
            count++;
        }
    }
    return count;
}

static int refuse_without_ext(const struct partition_map *map, struct error *error)
{
    struct error reason = {"no partition of the volume holds ext2, ext3 or ext4"};
    if (map->count == 1)
        partition_explain(&map->partitions[0], &reason);
    return error_set(error, ENOTSUP,
                     "%s; for files use --mounted, and for byte ranges `larder tag`", reason.text);
}

/* Metadata */

static void collect_metadata(void *context, enum content content, ext2_ino_t inode,
                             struct byte_range range)
{
    (void)inode;
    struct ranges *by_kind = context;
    if (content != CONTENT_FILE)
        ranges_add(&by_kind[content], range);
}

static int scan_partition(struct plan *plan, const struct partition *partition,
                          struct ranges by_kind[METADATA_KINDS], struct error *error)
{
    if (!partition_is_ext(partition)) {
        struct error reason;
        partition_explain(partition, &reason);
        json_array_append_new(plan->notes, json_sprintf("%s; it was passed over", reason.text));
        return 0;
    }
    struct ext ext;
    int err = ext_open(plan->device, partition, &ext, error);
    if (err)
        return err;
    err = ext_scan(&ext, &(struct ext_visitor){collect_metadata, by_kind}, error);
    close_with_note(plan, &ext);
    return err;
}

static int add_metadata_group(struct plan *plan, enum content content, bool in_budget,
                              const struct ranges *ranges, struct error *error)
{
    if (ranges->count == 0 && !ranges->overflowed)
        return 0;
    json_t *group = json_pack("{ss ss}", "source", "metadata", "what", content_name(content));
    if (in_budget)
        json_object_set_new(group, "class", json_integer(CLASS_METADATA));
    else
        json_object_set_new(group, "over_budget", json_true());
    if (plan->request->write_through)
        json_object_set_new(group, "mode", json_string("writethrough"));
    return add_group(plan, group, ranges, error);
}

/* The partitions that this run leaves alone keep their part of the budget. */
static uint64_t budget_left(const struct plan *plan)
{
    const struct plan_request *request = plan->request;
    if (request->partition == 0)
        return request->budget_bytes;
    uint64_t elsewhere_bytes = ranges_bytes(&request->spent) -
                               ranges_overlap(&request->spent, plan->map.partitions[0].range);
    return minus_u64(request->budget_bytes, elsewhere_bytes);
}

static int spend_budget(struct plan *plan, struct ranges by_kind[METADATA_KINDS],
                        struct error *error)
{
    uint64_t left_bytes = round_down(budget_left(plan), BLOCK_BYTES);
    int err = 0;
    for (uint32_t kind = 0; kind < METADATA_KINDS && !err; kind++) {
        struct ranges over = {0};
        take(plan, &by_kind[kind]);
        ranges_split(&by_kind[kind], left_bytes, &over);
        left_bytes = round_down(left_bytes - ranges_bytes(&by_kind[kind]), BLOCK_BYTES);

        err = add_metadata_group(plan, kind, true, &by_kind[kind], error);
        if (!err)
            err = add_metadata_group(plan, kind, false, &over, error);
        ranges_free(&over);
    }
    return err;
}

static int plan_metadata(struct plan *plan, struct error *error)
{
    const struct partition *any;
    if (count_ext(&plan->map, &any) == 0)
        return refuse_without_ext(&plan->map, error);

    struct ranges by_kind[METADATA_KINDS] = {0};
    ranges_add_all(&by_kind[CONTENT_PARTITION_TABLE], &plan->map.table);
    int err = 0;
    for (uint32_t i = 0; i < plan->map.count && !err; i++)
        err = scan_partition(plan, &plan->map.partitions[i], by_kind, error);
    if (err && plan->map.count > 1)
        error_set(error, -err, "%s, or choose another with --partition", error->text);
    if (!err)
        err = spend_budget(plan, by_kind, error);

    for (uint32_t kind = 0; kind < METADATA_KINDS; kind++)
        ranges_free(&by_kind[kind]);
    return err;
}

/* Files */

struct found_files {
    struct ranges ranges;
    uint64_t count; /* of those with data */
    ext2_ino_t last;
};

static void collect_data(void *context, enum content content, ext2_ino_t inode,
                         struct byte_range range)
{
    struct found_files *found = context;
    if (content != CONTENT_FILE)
        return;
    ranges_add(&found->ranges, range);
    found->count += inode != found->last;
    found->last = inode;
}

static int find_inside(struct plan *plan, const char *path, struct found_files *found,
                       struct error *error)
{
    const struct partition *partition = NULL;
    uint32_t count = count_ext(&plan->map, &partition);
    if (count == 0)
        return refuse_without_ext(&plan->map, error);
    if (count > 1)
        return error_set(error, EINVAL,
                         "the volume has %u ext file systems; say with --partition which holds %s",
                         count, path);

    struct ext ext;
    int err = ext_open(plan->device, partition, &ext, error);
    if (err)
        return err;
    ext2_ino_t inode;
    err = ext_lookup(&ext, path, &inode, error);
    if (!err)
        err = ext_walk(&ext, inode, &(struct ext_visitor){collect_data, found}, NULL, NULL, error);
    close_with_note(plan, &ext);
    return err;
}

static int plan_rule(struct plan *plan, const struct file_rule *rule, struct error *error)
{
    struct found_files found = {0};
    int err = plan->request->mounted ? mounted_map("/sys", rule->path, plan->device->size_bytes,
                                                   &found.ranges, &found.count, error)
                                     : find_inside(plan, rule->path, &found, error);
    if (!err) {
        json_t *group = json_pack("{ss so sI}", "source", "files", "what", name_to_json(rule->path),
                                  "files", (json_int_t)found.count);
        json_object_update(group, rule->treatment);
        take(plan, &found.ranges);
        err = add_group(plan, group, &found.ranges, error);
    }
    ranges_free(&found.ranges);
    return err;
}

int plan_make(struct device *device, const void *plan_request, json_t *result, struct error *error)
{
    const struct plan_request *request = plan_request;
    if (request->volume_bytes && request->volume_bytes != device->size_bytes)
        return error_set(error, EINVAL,
                         "%s has %" PRIu64 " bytes but the volume has %" PRIu64
                         ", so offsets in it are not the volume's; is a filter such as luks or "
                         "partition in between?",
                         device->path, device->size_bytes, request->volume_bytes);

    struct plan plan = {
        .request = request, .device = device, .tags = json_array(), .notes = json_array()};
    ranges_add_all(&plan.taken, &request->reserved);
    int err = partition_map_read(device, &plan.map, error);
    if (!err)
        err = choose_partition(&plan, error);
    if (!err && request->metadata)
        err = plan_metadata(&plan, error);
    for (uint32_t i = 0; i < request->rules.count && !err; i++)
        err = plan_rule(&plan, &request->rules.items[i], error);

    json_object_set_new(result, "partitions", partitions_to_json(&plan.map));
    json_object_set_new(result, "tags", plan.tags);
    json_object_set_new(result, "notes", plan.notes);
    partition_map_free(&plan.map);
    ranges_free(&plan.taken);
    return err;
}
