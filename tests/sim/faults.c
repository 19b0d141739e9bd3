#include "tests/sim/faults.h"

#include "tests/sim/audit.h"
#include "tests/sim/dice.h"
#include "tests/sim/members.h"
#include "tests/sim/report.h"
#include "tests/sim/tolerance.h"

/* Longer than any answer that is on its way. */
#define SETTLE_NS (2 * NS_PER_S)

static struct slot *random_member(struct world *world)
{
    struct slot *chosen = NULL;
    uint32_t seen = 0;

    EACH_SLOT (slot, world) {
        if (slot->name[0] && !slot->disk->faults.down && dice_one_in(++seen))
            chosen = slot;
    }
    return chosen;
}

static bool any_lies(const struct world *world)
{
    for (size_t i = 0; i < WORLD_SLOTS; i++) {
        if (world->slots[i].lies)
            return true;
    }
    return false;
}

static void take_down(struct slot *slot)
{
    TRACE("%s (%s) is down", slot->disk->name, slot->name);
    slot->disk->faults = (struct disk_faults){.down = true, .hangs = dice_one_in(6)};
    if (dice_one_in(2))
        disk_reset(slot->disk);
}

static void fail_loudly(struct world *world, struct slot *slot)
{
    const struct disk_faults choices[] = {
        {.full = true},
        {.read_errors = 4},
        {.write_errors = 8},
        {.flush_errors = 3},
        {.bad_offset = dice_below(slot->disk->device.size_bytes), .bad_bytes = 64 * KIB},
    };
    uint32_t choice = dice_below(2 * COUNT_OF(choices));

    if (choice < COUNT_OF(choices)) {
        TRACE("fault %u on %s (%s)", choice, slot->disk->name, slot->name);
        slot->disk->faults = choices[choice];
    } else {
        take_down(slot);
    }
    if (dice_one_in(3) && !world_dead(world)) {
        scheduler_wait(world, dice_scale(NS_PER_S));
        TRACE("%s works again", slot->disk->name);
        if (slot->harmed)
            slot->disk->faults = (struct disk_faults){0};
    }
}

static void fail_silently(struct slot *slot)
{
    struct disk *disk = slot->disk;
    uint64_t size_bytes = disk->device.size_bytes;

    slot->lies = true;
    if (dice_one_in(3)) {
        TRACE("%s (%s) begins to lose writes", disk->name, slot->name);
        disk->faults = (struct disk_faults){.lost_writes = DICE_PICK(1, 5, 20),
                                            .misdirected_writes = DICE_PICK(0, 10)};
        return;
    }
    for (uint64_t count = dice_scale(32); count > 0; count--) {
        uint64_t offset = dice_one_in(8) ? dice_scale(size_bytes) - 1 : dice_below(size_bytes);
        disk_corrupt(disk, min_u64(dice_scale(256 * KIB), size_bytes - offset), offset);
    }
}

void fault_ssd(struct world *world)
{
    const struct shape *shape = &world->shape;
    struct slot *slot = random_member(world);
    bool silent = shape_has(shape, FEATURE_CORRUPTION) && !world->past_tolerance &&
                  (dice_one_in(2) || !shape_has(shape, FEATURE_SSD_FAULTS));

    if (!slot || !(silent || shape_has(shape, FEATURE_SSD_FAULTS | FEATURE_PAST_TOLERANCE)))
        return;
    if (tolerance_take_harm(world, slot)) {
        if (silent)
            fail_silently(slot);
        else
            fail_loudly(world, slot);
    } else if (shape_has(shape, FEATURE_PAST_TOLERANCE) && !any_lies(world)) {
        /* Damage to the only copy of the last commit could not be told from a torn write. */
        tolerance_exceed(world, slot);
        take_down(slot);
    }
}

void fault_backend(struct world *world)
{
    struct backend *backend = world->volumes[dice_below(world->shape.volume_count)].backend;

    if (world_dead(world))
        return;
    backend->ops->harm(backend);
    if (!world_dead(world))
        scheduler_wait(world, NS_PER_MS * dice_scale(4000));
    backend->ops->mend(backend);
}

/* A device that is out stays away until the operator brings it back. */
static void end_faults(struct world *world, const struct engine_status *status)
{
    for (uint32_t i = 0; i < status->member_count; i++) {
        struct slot *slot = world_slot_of(world, &status->members[i]);

        if (slot) {
            bool is_out = status->members[i].health >= MEMBER_HEALTH_FAILED;
            slot->disk->faults = (struct disk_faults){.down = is_out};
        }
    }
}

void fault_as_claimed(struct world *world)
{
    struct engine_status status;
    struct slot *online[MAX_MEMBERS];
    uint32_t count = 0;
    bool all_known = !world->past_tolerance;

    world_status(world, &status);
    if (world_dead(world))
        return;
    world_crash(world, CRASH_POWER_CUT);
    for (uint32_t i = 0; i < status.member_count; i++) {
        struct slot *slot = world_slot_of(world, &status.members[i]);

        if (slot && status.members[i].health < MEMBER_HEALTH_FAILED) {
            all_known &= !slot->harmed && !slot->is_log;
            online[count++] = slot;
        }
    }

    uint32_t claimed = status.classes[CLASS_DIRTY].tolerated_failures;
    REQUIRE(!claimed || claimed < count, "status tolerates %u failures of %u", claimed, count);
    /* One that came back with its fault would be a failure beyond the claim. */
    if (all_known && claimed)
        end_faults(world, &status);
    for (; all_known && claimed > 0; claimed--) {
        uint32_t choice = dice_below(count);

        online[choice]->harmed = true;
        take_down(online[choice]);
        online[choice] = online[--count];
        world->tolerance = 0;
        world->harms++;
    }
}

/* Healing */

/* Without one, the next start would need a new array. */
static bool has_another_ssd(struct world *world, const struct slot *leaving)
{
    EACH_SLOT (slot, world) {
        if (slot != leaving && slot->name[0] && !slot->is_log)
            return true;
    }
    return false;
}

static void deal_with(struct world *world, const struct engine_status *status,
                      const struct member_status *member)
{
    struct slot *slot = world_slot_of(world, member);
    bool may_go = !member->is_log && shape_has(&world->shape, FEATURE_MEMBERSHIP) &&
                  has_another_ssd(world, slot);
    uint32_t choice = status->passing_through && slot ? 0 : dice_below(6);

    if (slot && choice <= 2)
        member_bring_back(world, slot);
    else if (member_has_namesake(status, member))
        return;
    else if (choice <= 3 && !member->is_log)
        member_replace(world, member->name, slot);
    else if (choice == 4 && may_go)
        member_remove(world, member->name, slot);
}

static bool is_clear(struct world *world, const struct engine_status *status)
{
    EACH_SLOT (slot, world) {
        if (slot->disk->owes_flush_error && !slot->disk->faults.down)
            return false;
    }
    return !world_dead(world) && status->whole && !status->passing_through && !status->lost_bytes;
}

static void unplug_former_members(struct world *world, const struct engine_status *status)
{
    EACH_SLOT (slot, world) {
        bool is_member = slot->is_log || !slot->name[0];

        for (uint32_t i = 0; i < status->member_count; i++)
            is_member |= world_slot_of(world, &status->members[i]) == slot;
        slot->unplugged = !is_member;
    }
}

bool fault_heal(struct world *world)
{
    struct engine_status status;
    uint64_t harms = world->harms;

    TRACE("heal");
    world_status(world, &status);
    if (world_dead(world))
        return false;
    end_faults(world, &status);
    scheduler_wait(world, SETTLE_NS);

    world_status(world, &status);
    for (uint32_t i = 0; i < status.member_count && !world_dead(world); i++) {
        if (status.members[i].health >= MEMBER_HEALTH_FAILED)
            deal_with(world, &status, &status.members[i]);
    }
    if (!member_wait_whole(world) || !member_scrub(world) || !member_wait_whole(world))
        return false;

    world_status(world, &status);
    if (harms != world->harms || !is_clear(world, &status))
        return false;
    end_faults(world, &status);
    unplug_former_members(world, &status);
    tolerance_renew(world, &status);
    return true;
}

void fault_recover_past_tolerance(struct world *world)
{
    bool accepted = true;

    /* What is lost must not change between the audit and its acceptance. */
    EACH_SLOT (slot, world) {
        bool is_down = slot->disk->faults.down || slot->disk->owes_flush_error;
        slot->disk->faults = (struct disk_faults){.down = is_down};
    }
    if (dice_one_in(2))
        fault_heal(world);
    EACH_VOLUME (volume, world) {
        if (volume->handle && !world_dead(world)) {
            audit_lost(volume);
            accepted &= audit_accept_lost(volume);
        }
    }
    if (fault_heal(world) && accepted)
        world->past_tolerance = false;
}
