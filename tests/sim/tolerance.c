#include "tests/sim/tolerance.h"

#include <string.h>

#include "tests/sim/report.h"

static bool is_harmed(const struct slot *slot)
{
    return slot->harmed;
}

static bool is_trusted_ssd(const struct slot *slot)
{
    return slot->trusted && !slot->is_log;
}

/* A device without a label is a domain of its own. Unplugged ones still count as harmed. */
static uint32_t count_domains(const struct world *world, bool (*counts)(const struct slot *))
{
    uint32_t domains = 0;

    for (const struct slot *slot = world->slots; slot < world->slots + WORLD_SLOTS; slot++) {
        bool is_new = counts(slot);

        for (const struct slot *other = world->slots; is_new && other < slot; other++)
            is_new = !counts(other) || !slot->domain[0] || strcmp(slot->domain, other->domain) != 0;
        domains += is_new;
    }
    return domains;
}

static uint32_t promised(struct world *world, const struct cache_options *options)
{
    struct protection wanted = options->classes[CLASS_DIRTY];
    uint32_t failures = wanted.copies - 1U + wanted.parity;
    uint32_t domains = count_domains(world, is_trusted_ssd);

    EACH_SLOT (slot, world) {
        if (slot->is_log)
            return min_u32(failures, slot->trusted && domains);
    }
    return min_u32(failures, domains ? domains - 1 : 0);
}

void tolerance_renew(struct world *world, const struct engine_status *status)
{
    uint32_t claimed = status->classes[CLASS_DIRTY].tolerated_failures;

    for (struct slot *slot = world->slots; slot < world->slots + WORLD_SLOTS; slot++)
        slot->trusted = slot->harmed = slot->lies = false;
    for (uint32_t i = 0; i < status->member_count; i++) {
        struct slot *slot = world_slot_of(world, &status->members[i]);
        REQUIRE(status->members[i].health == MEMBER_HEALTH_ONLINE ||
                    status->members[i].health >= MEMBER_HEALTH_FAILED,
                "%s is joining or leaving a whole array", status->members[i].name);
        if (slot && status->members[i].health == MEMBER_HEALTH_ONLINE)
            slot->trusted = true;
    }
    world->tolerance = promised(world, &world->options);
    TRACE("the array is whole, and must survive %u failures", world->tolerance);
    REQUIRE(claimed >= world->tolerance, "a whole array tolerates %u failures instead of %u",
            claimed, world->tolerance);
}

bool tolerance_take_harm(struct world *world, struct slot *slot)
{
    bool was_harmed = slot->harmed;

    slot->harmed = true;
    if (count_domains(world, is_harmed) > world->tolerance) {
        slot->harmed = was_harmed;
        return false;
    }
    world->harms++;
    return true;
}

bool tolerance_take_options(struct world *world, const struct cache_options *options)
{
    uint32_t tolerance = min_u32(world->tolerance, promised(world, options));

    if (count_domains(world, is_harmed) > tolerance)
        return false;
    world->tolerance = tolerance;
    return true;
}

bool tolerance_take_removal(struct world *world, struct slot *slot)
{
    bool was_trusted = slot->trusted;

    slot->trusted = false;
    if (tolerance_take_options(world, &world->options))
        return true;
    slot->trusted = was_trusted;
    return false;
}

void tolerance_exceed(struct world *world, struct slot *slot)
{
    TRACE("going past the tolerance");
    slot->harmed = true;
    world->harms++;
    world->past_tolerance = true;
    EACH_VOLUME (volume, world)
        volume->in_order = false;
}
