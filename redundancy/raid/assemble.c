#include "redundancy/raid/assemble.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "redundancy/raid/members.h"
#include "redundancy/raid/regions.h"

struct candidate {
    struct device *device;
    struct raid_header header;
    uint32_t slot;
};

struct survey {
    struct candidate *candidates;
    uint32_t count;
    const struct candidate *newest;
};

/* A member whose header cannot be read is left out, as a dead disk would be. One that shows no
 * header, or a newer one, may be the wrong disk, and is refused. */
static int read_headers(const struct raid_setup *setup, struct survey *survey, struct error *error)
{
    for (uint32_t i = 0; i < setup->member_count; i++) {
        struct candidate *candidate = &survey->candidates[survey->count];
        struct error reason;

        candidate->device = setup->members[i];
        members_set_timeout(candidate->device);
        int err =
            raid_header_read(candidate->device, &candidate->header, &candidate->slot, &reason);
        if (err == -EIO || err == -EBADMSG) {
            log_line(LOG_LEVEL_WARNING, "%s", reason.text);
            continue;
        }
        if (err)
            return error_set(error, -err, "%s", reason.text);
        if (!survey->newest || candidate->header.generation > survey->newest->header.generation)
            survey->newest = candidate;
        survey->count++;
    }
    return 0;
}

static bool same_layout(const struct raid_layout *a, const struct raid_layout *b)
{
    return a->members == b->members && a->parities == b->parities &&
           a->chunk_rows == b->chunk_rows && a->rows == b->rows &&
           a->region_rows == b->region_rows && a->data_offset == b->data_offset;
}

static bool counts_in(const struct raid_header *judge, const struct raid_header *header)
{
    const struct seat *seat = &judge->seats[header->index];
    return seat->disk_id == header->disk_id && seat->state != SEAT_OUT;
}

/* Only a RAID-6 of three or four members has parts that can each serve without the other. */
static bool have_diverged(const struct raid_header *a, const struct raid_header *b)
{
    if (a->layout.members > 2 * a->layout.parities || !a->generation || !b->generation)
        return false;
    for (uint32_t i = 0; i < a->layout.members; i++) {
        if (a->seats[i].state == SEAT_ONLINE && b->seats[i].state == SEAT_ONLINE &&
            a->seats[i].disk_id == b->seats[i].disk_id)
            return false;
    }
    return !counts_in(a, b) && !counts_in(b, a) && b->seats[a->index].disk_id == a->disk_id;
}

static int check_belongs(const struct candidate *candidate, const struct candidate *newest,
                         struct error *error)
{
    const struct raid_header *header = &candidate->header;

    if (memcmp(&header->uuid, &newest->header.uuid, sizeof(header->uuid)) != 0 ||
        !same_layout(&header->layout, &newest->header.layout))
        return error_set(error, EINVAL, "%s and %s are members of different RAIDs; check member=",
                         candidate->device->path, newest->device->path);
    if (have_diverged(&newest->header, header))
        return error_set(error, EINVAL,
                         "%s and %s have each been written without the other; give only the "
                         "members whose data is to be kept, then replace the rest",
                         candidate->device->path, newest->device->path);
    return 0;
}

/* Returns why a disk cannot serve, or NULL. */
static const char *find_fault(const struct candidate *candidate, const struct raid_header *newest)
{
    if (!counts_in(newest, &candidate->header) ||
        candidate->header.generation < newest->floor_generation)
        return "has missed writes";
    if (candidate->device->size_bytes < raid_shape_of(&newest->layout).member_bytes)
        return "has shrunk";
    return NULL;
}

static int seat_candidate(struct raid *raid, const struct candidate *candidate,
                          const struct raid_header *newest, struct error *error)
{
    uint32_t index = candidate->header.index;
    struct member *member = &raid->members[index];
    const struct seat *seat = &newest->seats[index];
    const char *fault = find_fault(candidate, newest);

    if (fault) {
        log_line(LOG_LEVEL_WARNING, "%s was member%u, but %s and is not used",
                 candidate->device->path, index, fault);
        if (!member->device) {
            member->device = candidate->device;
            member->health = RAID_MEMBER_FAILED;
        }
        return 0;
    }
    if (members_in_use(raid) & mask_of(index))
        return error_set(error, EINVAL, "%s and %s are both member%u; leave one of them out",
                         member->device->path, candidate->device->path, index);

    member->device = candidate->device;
    member->health = seat->state == SEAT_ONLINE ? RAID_MEMBER_ONLINE : RAID_MEMBER_REBUILDING;
    member->rebuilt_rows = member->flushed_rebuilt_rows = seat->rebuilt_rows;
    member->next_slot = candidate->slot ^ 1;
    /* An earlier process may have died before it flushed. */
    member->unflushed = true;
    return 0;
}

static void adopt(struct raid *raid, const struct raid_header *header)
{
    raid->layout = header->layout;
    raid->uuid = header->uuid;
    raid->salt = header->salt;
    raid->stamp = header->stamp;
    raid->mark = header->mark;
    /* Some member may lack this generation, or have it only in its cache. It is written again
     * before the next, so that none is ever two ahead. */
    raid->generation = minus_u64(header->generation, 1);
    raid->rival_generation = header->generation + 1;
    raid->floor_generation = header->floor_generation;
    raid->journal.epoch = header->journal_epoch;

    for (uint32_t i = 0; i < raid->layout.members; i++)
        raid->members[i] =
            (struct member){.disk_id = header->seats[i].disk_id, .health = RAID_MEMBER_MISSING};
    for (uint32_t i = 0; i < layout_regions(&raid->layout); i++) {
        struct region *region = &raid->regions[i];
        region->intent = region->stored_intent = header->intents[i];
        region->damaged = header->damaged[i];
        if (region->intent != INTENT_NONE)
            region_distrust(raid, i);
    }
}

static int check_enough(const struct raid *raid, struct error *error)
{
    const struct raid_layout *layout = &raid->layout;
    mask_t out = mask_below(layout->members) & ~members_in_use(raid);
    char names[RAID_MAX_MEMBERS * (MEMBER_NAME_BYTES + 2)] = "";
    char *end = names;

    MASK_EACH (index, mask_below(layout->members) & ~members_with(raid, RAID_MEMBER_ONLINE)) {
        end = stpcpy(end, end == names ? "" : ", ");
        raid_member_name(index, end);
        end += strlen(end);
    }
    if (members_short(raid) > layout->parities)
        return error_set(
            error, ENODEV, "this RAID-%u needs %u of its %u members, but lacks %s; check member=",
            raid_shape_of(layout).level, layout_data_count(layout), layout->members, names);
    if (out)
        log_event(LOG_LEVEL_WARNING, "raid-degraded",
                  "the RAID starts degraded, without %s; see larder replace", names);
    return 0;
}

static bool may_any_return(const struct raid *raid, const struct raid_header *newest)
{
    MASK_EACH (index, mask_below(raid->layout.members) & ~members_in_use(raid)) {
        if (newest->seats[index].state != SEAT_OUT)
            return true;
    }
    return false;
}

/* One generation can be written twice, with other contents. */
static bool say_the_same(const struct raid_header *a, const struct raid_header *b)
{
    struct raid_header as_a = *b;
    uint8_t blocks[2][BLOCK_BYTES];

    as_a.index = a->index;
    as_a.disk_id = a->disk_id;
    raid_header_encode(a, blocks[0]);
    raid_header_encode(&as_a, blocks[1]);
    return memcmp(blocks[0], blocks[1], BLOCK_BYTES) == 0;
}

/* A crash may have left the newest header on some members only. Without those, the next start would
 * find the older intents, and distrust parity that this run calls sound. */
static bool is_any_behind(const struct survey *survey)
{
    const struct raid_header *newest = &survey->newest->header;
    bool any_behind = false;

    for (uint32_t i = 0; i < survey->count; i++) {
        const struct candidate *candidate = &survey->candidates[i];
        any_behind |= !find_fault(candidate, newest) && !say_the_same(&candidate->header, newest);
    }
    return any_behind;
}

static int assemble(struct raid *raid, const struct raid_setup *setup, struct survey *survey,
                    struct error *error)
{
    int err = read_headers(setup, survey, error);
    if (err)
        return err;
    if (!survey->newest)
        return error_set(error, ENODEV, "no member of the RAID can be read; check member=");

    const struct raid_header *newest = &survey->newest->header;
    adopt(raid, newest);
    for (uint32_t i = 0; !err && i < survey->count; i++)
        err = check_belongs(&survey->candidates[i], survey->newest, error);
    for (uint32_t i = 0; !err && i < survey->count; i++)
        err = seat_candidate(raid, &survey->candidates[i], newest, error);
    if (err)
        return err;
    raid->absent_may_return = may_any_return(raid, newest);
    /* A crash may have come before the headers that put a disk out had passed its own. A header
     * that says it has is trusted only if all have it: a later run may have matched a lone one. */
    bool is_unsettled = members_short(raid) && !newest->outbids;
    if (!raid->absent_may_return && (is_unsettled || is_any_behind(survey)))
        require_header_urgently(raid);
    return check_enough(raid, error);
}

int raid_assemble(struct raid *raid, const struct raid_setup *setup, struct error *error)
{
    struct survey survey = {.candidates =
                                calloc(setup->member_count + 1, sizeof(struct candidate))};
    if (!survey.candidates)
        return error_set(error, ENOMEM, "there is no memory to open the RAID");

    int err = assemble(raid, setup, &survey, error);
    free(survey.candidates);
    return err;
}
