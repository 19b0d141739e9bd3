#include "tests/sim/admin.h"

#include <errno.h>
#include <string.h>

#include "tests/sim/audit.h"
#include "tests/sim/dice.h"
#include "tests/sim/members.h"
#include "tests/sim/report.h"
#include "tests/sim/requests.h"
#include "tests/sim/tolerance.h"

enum {
    MAX_TAGS = 4,
};

/* Volume 0 is writable and never removed. */
static struct world_volume *random_volume(struct world *world)
{
    struct world_volume *volume = &world->volumes[dice_below(world->shape.volume_count)];
    return volume->handle && !volume->read_only ? volume : world->volumes;
}

static void begin(const char *what, const struct world_volume *volume)
{
    TRACE("%s %s", what, volume ? volume->name : "");
    scheduler_watch(what);
}

bool admin_drain(struct world_volume *volume)
{
    struct world *world = volume->world;
    moment_t began = model_now(volume->model);
    uint32_t upheavals = volume->upheavals;
    struct error error = {""};

    begin("drain", volume);
    int err = engine_drain(volume->handle, &world->cancel, &error);
    bool undisturbed = upheavals % 2 == 0 && upheavals == volume->upheavals;
    if (err == -EBUSY && !undisturbed) {
        scheduler_watch(NULL);
        return false;
    }
    if (!world_command_done(world, "drain", err, &error))
        return false;
    /* Writes that the backend has dropped are reported to a client's flush, not to a drain. */
    if (!world_excuses_request(volume))
        model_end_flush(volume->model, began, true);
    audit_drained_backend(volume, began);
    if (undisturbed)
        volume->in_order = volume->options.mode == MODE_ORDERED && !world->past_tolerance;
    return true;
}

static void drain(struct world *world)
{
    admin_drain(random_volume(world));
}

static void upheave(struct world *world, void (*command)(struct world_volume *volume))
{
    struct world_volume *volume = random_volume(world);

    volume->upheavals++;
    command(volume);
    volume->upheavals++;
}

static void hold_volume(struct world_volume *volume)
{
    struct world *world = volume->world;
    struct backend *backend = volume->backend;
    moment_t began = model_now(volume->model);
    struct error error = {""};

    begin("hold", volume);
    int err = engine_hold(volume->handle, &world->cancel, &error);
    if (!world_command_done(world, "hold", err, &error))
        return;

    uint64_t changes = backend->ops->changes(backend);
    audit_past_state(volume, began);
    scheduler_wait(world, NS_PER_MS * dice_scale(3000));
    REQUIRE(backend->ops->changes(backend) == changes || world->past_tolerance,
            "the backend of %s changed while it was held", volume->name);
    TRACE("release %s", volume->name);
    engine_release(volume->handle);
}

static void hold(struct world *world)
{
    upheave(world, hold_volume);
}

static void change_volume_options(struct world_volume *volume)
{
    struct world *world = volume->world;
    struct volume_options options = shape_random_volume_options(&world->shape);
    struct error error = {""};

    volume->in_order &= options.mode == MODE_ORDERED;
    begin("set", volume);
    shape_trace_volume_options(&options);
    int err = engine_set_volume_options(volume->handle, &options, &error);
    if (world_command_done(world, "set", err, &error))
        volume->options = options;
}

static void set_volume_options(struct world *world)
{
    upheave(world, change_volume_options);
}

static void set_options(struct world *world)
{
    struct cache_options options = shape_random_options(&world->shape);
    struct error error = {""};

    if (!tolerance_take_options(world, &options))
        return;
    begin("set", NULL);
    shape_trace_options(&options);
    int err = engine_set_options(world->engine, &options, &error);
    if (world_command_done(world, "set", err, &error))
        world->options = options;
}

static struct tag random_tag(struct world_volume *volume)
{
    struct range range = request_random_range(volume);

    range.size_bytes *= dice_scale(16);
    range = model_snap(volume->model, range);

    struct tag tag = {.offset = range.offset, .size_bytes = range.size_bytes};
    tag.data_class = dice_one_in(2) ? TAG_UNSET : (uint8_t)dice_below(CLASS_COUNT);
    tag.mode = (uint8_t)DICE_PICK(TAG_UNSET, TAG_UNSET, MODE_WRITEBACK, MODE_WRITETHROUGH,
                                  MODE_PASSTHROUGH);
    tag.write_allocate = (uint8_t)DICE_PICK(TAG_UNSET, TAG_UNSET, 0, 1);
    tag.flags = (uint8_t)DICE_PICK(0, 0, 0, TAG_PIN, TAG_PREFETCH, TAG_NEVER_CACHE);
    tag.source = (uint8_t)dice_below(TAG_SOURCE_COUNT);
    TRACE("  %lu+%lu: class %u, mode %u, allocate %u, flags %u", tag.offset, tag.size_bytes,
          tag.data_class, tag.mode, tag.write_allocate, tag.flags);
    return tag;
}

static void tag(struct world *world)
{
    struct world_volume *volume = random_volume(world);
    struct tag tags[MAX_TAGS];
    uint32_t count = dice_between(1, MAX_TAGS);
    struct error error = {""};

    begin("tag", volume);
    for (uint32_t i = 0; i < count; i++)
        tags[i] = random_tag(volume);
    int err = engine_tag(volume->handle, tags, count, dice_below(1 << TAG_SOURCE_COUNT), &error);
    /* Tags and dirty blocks share the journal, and a small one may have no room for both. */
    if (err == -ENOSPC && strstr(error.text, "journal has room")) {
        struct engine_status status;
        world_status(world, &status);
        err = status.dirty_bytes ? 0 : err;
    }
    world_command_done(world, "tag", err, &error);
}

static void change_key(struct world *world)
{
    struct error error = {""};
    uint8_t secret[32];

    if (world->next_key)
        return;
    dice_fill(secret, sizeof(secret));
    REQUIRE(user_key_from_bytes(secret, sizeof(secret), &world->next_key) == 0, "no key");
    begin("change key", NULL);
    int err = engine_change_key(world->engine, world->next_key, &error);
    if (!world_command_done(world, "change key", err, &error))
        return;
    user_key_free(world->key);
    world->key = world->next_key;
    world->next_key = NULL;
}

/* Anything that the array remembered of the volume would now be stale. */
static void use_bare_backend(struct world_volume *volume)
{
    struct disk *disk = volume->backend->disk;

    for (size_t i = 0; disk && !volume->read_only && i < RECENT_RANGES; i++) {
        struct range range = model_snap(volume->model, volume->recent[i]);

        disk_cut_power(disk);
        struct model_write write =
            model_begin_write(volume->model, range, disk->bytes + range.offset);
        model_end_write(volume->model, &write, true);
        model_end_flush(volume->model, model_now(volume->model), true);
    }
}

static void remove_volume(struct world_volume *volume)
{
    struct world *world = volume->world;
    struct volume *handle = volume->handle;
    struct error error = {""};

    volume->handle = NULL;
    while (volume->requests)
        scheduler_wait(&volume->requests, WAIT_FOREVER);
    if (world_dead(world))
        return;

    moment_t began = model_now(volume->model);
    begin("remove volume", volume);
    int err = engine_remove_volume(world->engine, handle, &error);
    if (!world_command_done(world, "remove volume", err, &error)) {
        volume->handle = handle;
        return;
    }
    volume->removed = true;
    model_end_flush(volume->model, began, true);
    audit_drained_backend(volume, began);
    use_bare_backend(volume);
}

static void add_or_remove_volume(struct world *world)
{
    struct world_volume *volume = &world->volumes[dice_between(1, world->shape.volume_count - 1)];
    struct error error = {""};

    if (volume->handle) {
        remove_volume(volume);
        return;
    }
    volume->removed = false;
    world_command_done(world, "add volume", world_attach(volume, &error), &error);
}

static uint32_t count_ssds(struct world *world)
{
    uint32_t count = 0;

    EACH_SLOT (slot, world)
        count += !slot->is_log;
    return count;
}

static void add_ssd(struct world *world)
{
    if (count_ssds(world) <= SHAPE_MAX_SSDS)
        member_add(world);
}

static void add_spare(struct world *world)
{
    if (count_ssds(world) <= SHAPE_MAX_SSDS)
        member_add_spare(world);
}

/* Chooses an online SSD that the tolerance can do without, if at least `least` are online. */
static struct slot *dispensable_ssd(struct world *world, uint32_t least)
{
    struct engine_status status;
    struct slot *chosen = NULL;
    uint32_t online = 0;

    world_status(world, &status);
    for (uint32_t i = 0; i < status.member_count; i++) {
        const struct member_status *member = &status.members[i];

        if (member->health == MEMBER_HEALTH_ONLINE && !member->is_log &&
            !member_has_namesake(&status, member) && dice_one_in(++online))
            chosen = world_slot_of(world, member);
    }
    if (world_dead(world) || !chosen || online < least)
        return NULL;
    return tolerance_take_removal(world, chosen) ? chosen : NULL;
}

static void remove_ssd(struct world *world)
{
    struct slot *slot = dispensable_ssd(world, 2);

    if (slot)
        member_remove(world, slot->name, slot);
}

static void replace_ssd(struct world *world)
{
    struct slot *slot = dispensable_ssd(world, 1);

    if (slot)
        member_replace(world, slot->name, slot);
}

static void scrub(struct world *world)
{
    member_scrub(world);
}

static void query(struct world *world)
{
    struct world_volume *volume = random_volume(world);
    uint64_t size_bytes = round_down(volume->backend->size_bytes, BLOCK_BYTES);
    struct volume_status volume_status;
    struct range_status status;

    engine_volume_status(volume->handle, &volume_status);
    engine_query(volume->handle, size_bytes, 0, &status);
    if (world_dead(world))
        return;

    uint64_t sum_bytes = status.uncached_bytes + status.cached_bytes +
                         status.reconstructible_bytes + status.lost_bytes;
    REQUIRE(sum_bytes == size_bytes, "a query of %lu bytes places %lu", size_bytes, sum_bytes);
    REQUIRE(world->past_tolerance || !(status.lost_bytes | volume_status.lost_bytes),
            "a query finds lost data in %s", volume->name);
}

const struct admin_command admin_commands[] = {
    {"drain", FEATURE_ADMIN, 3, drain},
    {"hold", FEATURE_ADMIN, 3, hold},
    {"set-volume", FEATURE_ADMIN, 5, set_volume_options},
    {"set", FEATURE_ADMIN, 2, set_options},
    {"tag", FEATURE_ADMIN, 4, tag},
    {"scrub", FEATURE_ADMIN, 1, scrub},
    {"query", FEATURE_ADMIN, 1, query},
    {"change-key", FEATURE_ADMIN | FEATURE_ENCRYPTION, 3, change_key},
    {"volume", FEATURE_ADMIN | FEATURE_VOLUMES, 3, add_or_remove_volume},
    {"add", FEATURE_MEMBERSHIP, 3, add_ssd},
    {"spare", FEATURE_MEMBERSHIP, 1, add_spare},
    {"remove", FEATURE_MEMBERSHIP, 2, remove_ssd},
    {"replace", FEATURE_MEMBERSHIP, 2, replace_ssd},
};
const size_t admin_command_count = COUNT_OF(admin_commands);

void admin_run_random(struct world *world)
{
    const struct admin_command *chosen = NULL;
    uint32_t total = 0;

    for (size_t i = 0; i < admin_command_count; i++) {
        const struct admin_command *command = &admin_commands[i];

        if ((world->shape.features & command->features) != command->features)
            continue;
        total += command->weight;
        if (dice_below(total) < command->weight)
            chosen = command;
    }
    if (chosen && !world_dead(world))
        chosen->run(world);
}
