/* Planning and making a RAID. */
#include <errno.h>
#include <string.h>

#include "common/size.h"
#include "redundancy/raid/header.h"

#define DEFAULT_CHUNK_BYTES (64 * KIB)
#define AMPLE_DATA_OFFSET (4 * MIB)
#define AMPLE_REGION_ROWS (4 * MIB / BLOCK_BYTES)

static int check_request(const struct raid_format_request *request, uint64_t chunk_bytes,
                         struct error *error)
{
    if (request->level != 5 && request->level != 6)
        return error_set(error, EINVAL, "there is no RAID level %u; choose 5 or 6", request->level);

    if (request->member_count < RAID_MIN_MEMBERS || request->member_count > RAID_MAX_MEMBERS)
        return error_set(error, EINVAL, "RAID-%u takes %d to %d members, not %u", request->level,
                         RAID_MIN_MEMBERS, RAID_MAX_MEMBERS, request->member_count);

    if (chunk_bytes < BLOCK_BYTES || chunk_bytes > MIB || (chunk_bytes & (chunk_bytes - 1)))
        return error_set(error, EINVAL,
                         "a RAID's chunk cannot be %s; choose a power of two from 4K to 1M",
                         size_format(chunk_bytes).text);
    return 0;
}

static int plan_layout(const struct raid_format_request *request, struct raid_layout *layout,
                       struct error *error)
{
    uint64_t chunk_bytes = request->chunk_bytes ? request->chunk_bytes : DEFAULT_CHUNK_BYTES;
    int err = check_request(request, chunk_bytes, error);
    if (err)
        return err;

    const struct device *smallest = request->members[0];
    for (uint32_t i = 1; i < request->member_count; i++) {
        if (request->members[i]->size_bytes < smallest->size_bytes)
            smallest = request->members[i];
    }

    *layout = (struct raid_layout){.members = request->member_count,
                                   .parities = request->level - 4,
                                   .chunk_rows = (uint32_t)(chunk_bytes / BLOCK_BYTES)};
    uint64_t wanted_offset = min_u64(smallest->size_bytes / 64, AMPLE_DATA_OFFSET);
    layout->data_offset =
        round_up(max_u64(wanted_offset, layout_least_data_offset(layout)), chunk_bytes);
    if (smallest->size_bytes < layout->data_offset + chunk_bytes)
        return error_set(error, ENOSPC, "%s has %s, but a member of this RAID needs at least %s",
                         smallest->path, size_format(smallest->size_bytes).text,
                         size_format(layout->data_offset + chunk_bytes).text);

    layout->rows =
        round_down(smallest->size_bytes - layout->data_offset, chunk_bytes) / BLOCK_BYTES;
    /* Small regions would make a sequential writer raise intents all the time. */
    uint64_t least_rows = min_u64(AMPLE_REGION_ROWS, layout->rows / 16);
    layout->region_rows =
        round_up(max_u64(divide_up(layout->rows, MAX_REGIONS), least_rows), layout->chunk_rows);
    return 0;
}

int raid_plan(const struct raid_format_request *request, struct raid_shape *shape,
              struct error *error)
{
    struct raid_layout layout = {0};
    int err = plan_layout(request, &layout, error);
    if (!err)
        *shape = raid_shape_of(&layout);
    return err;
}

struct survey {
    struct raid_header *header;
    uint64_t offset;
};

static void mark_used(struct raid_header *header, uint64_t offset, uint64_t end)
{
    const struct raid_layout *layout = &header->layout;
    uint32_t first = layout_region(layout, (offset - layout->data_offset) / BLOCK_BYTES);
    uint32_t last = layout_region(layout, (end - 1 - layout->data_offset) / BLOCK_BYTES);

    for (uint32_t region = first; region <= last && region < layout_regions(layout); region++)
        header->intents[region] = INTENT_UNLOGGED;
}

static bool note_extent(void *context, uint64_t offset, uint64_t size_bytes, uint32_t flags)
{
    struct survey *survey = context;
    if (offset + size_bytes <= survey->offset)
        return false;
    if (!(flags & EXTENT_ZERO))
        mark_used(survey->header, survey->offset, offset + size_bytes);
    survey->offset = offset + size_bytes;
    return true;
}

/* The parity of zeros is zeros, so only the regions where a member may hold more need a resync. */
static void survey_member(struct device *device, struct raid_header *header)
{
    struct survey survey = {header, header->layout.data_offset};
    uint64_t end = layout_member_offset(&header->layout, header->layout.rows);

    while (survey.offset < end) {
        uint64_t start = survey.offset;
        if (device_extents(device, end - start, start, note_extent, &survey) ||
            survey.offset == start) {
            mark_used(header, start, end);
            return;
        }
    }
}

int raid_format(const struct raid_format_request *request, struct uuid *uuid, struct error *error)
{
    struct raid_header header = {.generation = 1, .floor_generation = 1};
    int err = plan_layout(request, &header.layout, error);
    if (err)
        return err;

    runtime_random(request->runtime, &header.uuid, sizeof(header.uuid));
    runtime_random(request->runtime, &header.stamp, sizeof(header.stamp));
    runtime_random(request->runtime, &header.salt, sizeof(header.salt));
    for (uint32_t i = 0; i < request->member_count; i++) {
        runtime_random(request->runtime, &header.seats[i].disk_id, sizeof(uint64_t));
        survey_member(request->members[i], &header);
    }

    for (uint32_t i = 0; i < request->member_count; i++) {
        header.index = i;
        header.disk_id = header.seats[i].disk_id;
        err = raid_header_install(request->members[i], &header);
        if (err)
            return error_set(error, -err, "cannot write the RAID header of %s: %s",
                             request->members[i]->path, strerror(-err));
    }
    *uuid = header.uuid;
    return 0;
}
