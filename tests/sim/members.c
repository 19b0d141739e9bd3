#include "tests/sim/members.h"

#include <errno.h>
#include <string.h>

#include "tests/sim/dice.h"
#include "tests/sim/report.h"

static bool begin(struct world *world, const char *what, const char *name)
{
    if (world_dead(world))
        return false;
    TRACE("%s %s", what, name);
    scheduler_watch(what);
    return true;
}

static bool any_harmed(struct world *world)
{
    EACH_SLOT (slot, world) {
        if (slot->harmed || slot->disk->faults.down)
            return true;
    }
    return false;
}

/* Unlike a client's request, these commands may fail because of an SSD, or for lack of room. */
static bool end(struct world *world, const char *what, int err, const struct error *error)
{
    if (err == -ENOSPC || (err && any_harmed(world))) {
        scheduler_watch(NULL);
        TRACE("%s: %s", what, error->text);
        return false;
    }
    return world_command_done(world, what, err, error);
}

bool member_has_namesake(const struct engine_status *status, const struct member_status *member)
{
    for (uint32_t i = 0; i < status->member_count; i++) {
        if (&status->members[i] != member && strcmp(status->members[i].name, member->name) == 0)
            return true;
    }
    return false;
}

static struct slot *new_ssd(struct world *world)
{
    uint64_t size_bytes = 0;

    for (uint32_t i = 0; i < world->shape.ssd_count; i++)
        size_bytes = max_u64(size_bytes, world->shape.ssd_bytes[i]);
    return world_new_ssd(world, size_bytes + dice_below(2) * 20 * world->shape.chunk_bytes);
}

bool member_add(struct world *world)
{
    struct slot *slot = new_ssd(world);
    const char *domain = world->shape.domains[dice_below(world->shape.ssd_count)];
    struct error error = {""};
    char name[MEMBER_NAME_BYTES];

    if (!slot || !begin(world, "add", slot->disk->name))
        return false;
    return end(world, "add", engine_add(world->engine, &slot->disk->device, domain, name, &error),
               &error);
}

bool member_add_spare(struct world *world)
{
    struct slot *slot = new_ssd(world);
    struct error error = {""};

    if (!slot || !begin(world, "spare", slot->disk->name))
        return false;
    return end(world, "spare", engine_add_spare(world->engine, &slot->disk->device, &error),
               &error);
}

bool member_bring_back(struct world *world, struct slot *slot)
{
    struct error error = {""};
    char name[MEMBER_NAME_BYTES];

    if (!begin(world, "bring back", slot->disk->name))
        return false;
    slot->harmed = true;
    slot->disk->faults = (struct disk_faults){0};
    slot->disk->owes_flush_error = false;

    /* To `add`, a log that was missing and has lost its superblocks would be a new SSD. */
    struct device *device = &slot->disk->device;
    int err = slot->is_log && !slot->in_use && !world_labels(world, slot->disk)
                  ? engine_replace(world->engine, slot->name, device, &world->cancel, &error)
                  : engine_add(world->engine, device, slot->domain, name, &error);
    return end(world, "bring back", err, &error);
}

static void unplug(struct slot *slot)
{
    if (!slot)
        return;
    slot->unplugged = true;
    slot->trusted = false;
    slot->disk->faults = (struct disk_faults){.down = true};
}

bool member_remove(struct world *world, const char *name, struct slot *slot)
{
    struct error error = {""};

    if (!begin(world, "remove", name))
        return false;
    if (!end(world, "remove", engine_remove(world->engine, name, &world->cancel, &error), &error))
        return false;
    unplug(slot);
    return true;
}

bool member_replace(struct world *world, const char *name, struct slot *slot)
{
    struct slot *fresh = new_ssd(world);
    struct error error = {""};

    if (!fresh || !begin(world, "replace", name))
        return false;
    int err = engine_replace(world->engine, name, &fresh->disk->device, &world->cancel, &error);
    if (!end(world, "replace", err, &error))
        return false;
    unplug(slot);
    return true;
}

bool member_wait_whole(struct world *world)
{
    struct error error = {""};

    if (!begin(world, "wait", "until whole"))
        return false;
    int err = engine_wait_whole(world->engine, &world->cancel, &error);
    if (!any_harmed(world))
        return world_command_done(world, "wait", err, &error);
    return end(world, "wait", err, &error);
}

bool member_scrub(struct world *world)
{
    struct scrub_status result = {0};
    struct error error = {""};

    if (!begin(world, "scrub", "everything"))
        return false;
    if (!end(world, "scrub", engine_scrub(world->engine, &world->cancel, &result, &error), &error))
        return false;
    REQUIRE(world->past_tolerance || !result.lost_blocks, "scrub found %lu blocks lost",
            result.lost_blocks);
    return true;
}
