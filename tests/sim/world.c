#include "tests/sim/world.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "tests/sim/dice.h"
#include "tests/sim/report.h"

/* Making the machine */

struct slot *world_new_ssd(struct world *world, uint64_t size_bytes)
{
    struct slot *slot = world->slots;
    char name[16];

    while (slot < world->slots + WORLD_SLOTS && (slot->disk || slot->harmed))
        slot++;
    if (slot == world->slots + WORLD_SLOTS)
        return NULL;

    (void)snprintf(name, sizeof(name), "disk%u", world->disks_made++);
    *slot = (struct slot){.disk = disk_create(&world->host, name, size_bytes)};
    slot->disk->latency_ns = DICE_PICK(30, 100, 100, 2000) * NS_PER_US;
    slot->disk->stall_one_in = world->shape.stall_one_in;
    slot->disk->trim_zeroes = dice_one_in(2);
    slot->disk->device.is_file = dice_one_in(2);
    slot->disk->device.remote = shape_has(&world->shape, FEATURE_REMOTE) && !dice_one_in(3);
    return slot;
}

static void note_crash(void *context)
{
    struct world *world = context;

    EACH_VOLUME (volume, world)
        model_kill(volume->model);
    world->stopping = true;
    world->cancel.cancelled = true;
    scheduler_wake(world);
    if (world->engine)
        engine_interrupt(world->engine);
}

static void create_volume(struct world *world, uint32_t index)
{
    const struct volume_shape *shape = &world->shape.volumes[index];
    struct world_volume *volume = &world->volumes[index];

    volume->name[0] = 'v';
    volume->name[1] = (char)('0' + index);
    volume->world = world;
    if (index == 0 && shape_has(&world->shape, FEATURE_RAID))
        volume->backend = raid_backend_create(&world->host, volume->name, &world->shape, shape);
    else
        volume->backend = plain_backend_create(&world->host, volume->name, &world->shape, shape);
    volume->model = volume->backend->model;
    volume->options = shape->options;
    volume->read_only = shape->read_only;
    volume->in_order = shape->options.mode == MODE_ORDERED;
}

int world_format(struct world *world, struct uuid *uuid, struct error *error)
{
    struct device *ssds[SHAPE_MAX_SSDS];
    const struct format_request request = {
        .runtime = scheduler_runtime(),
        .ssds = ssds,
        .domains = world->shape.domains,
        .ssd_count = world->shape.ssd_count,
        .chunk_bytes = world->shape.chunk_bytes,
        .journal_bytes = world->shape.journal_bytes,
        .key = world->key,
    };

    for (uint32_t i = 0; i < world->shape.ssd_count; i++)
        ssds[i] = &world->slots[i].disk->device;
    TRACE("format");
    return array_format(&request, uuid, error);
}

struct world *world_create(const struct shape *shape)
{
    struct world *world = must_allocate(sizeof(*world));
    struct error error = {""};
    uint8_t secret[32];

    scheduler_reset(shape->preempt_one_in);
    shape_trace(shape);
    world->shape = *shape;
    world->options = shape->options;
    host_init(&world->host);
    world->host.on_crash = note_crash;
    world->host.context = world;

    for (uint32_t i = 0; i < shape->ssd_count; i++)
        world_new_ssd(world, shape->ssd_bytes[i]);
    if (shape_has(shape, FEATURE_LOG))
        world_new_ssd(world, shape->ssd_bytes[0] * dice_between(1, 2))->is_log = true;
    for (uint32_t i = 0; i < shape->volume_count; i++)
        create_volume(world, i);
    if (shape_has(shape, FEATURE_ENCRYPTION)) {
        dice_fill(secret, sizeof(secret));
        REQUIRE(user_key_from_bytes(secret, sizeof(secret), &world->key) == 0, "no key");
    }
    REQUIRE(world_format(world, &world->uuid, &error) == 0, "format: %s", error.text);
    return world;
}

void world_destroy(struct world *world)
{
    if (world->engine) {
        world_crash(world, CRASH_POWER_CUT);
        world_bury(world);
    }
    for (size_t i = 0; i < WORLD_SLOTS; i++)
        disk_destroy(world->slots[i].disk);
    EACH_VOLUME (volume, world)
        volume->backend->ops->destroy(volume->backend);
    if (world->key)
        user_key_free(world->key);
    if (world->next_key)
        user_key_free(world->next_key);
    host_destroy(&world->host);
    free(world);
}

/* Judging results */

bool world_excuses_request(const struct world_volume *volume)
{
    return volume->world->past_tolerance ||
           volume->backend->ops->errors(volume->backend) != volume->errors_at_start;
}

bool world_excuses_command(struct world *world)
{
    EACH_VOLUME (volume, world) {
        if (world_excuses_request(volume))
            return true;
    }
    return false;
}

bool world_command_done(struct world *world, const char *what, int err, const struct error *error)
{
    const char *text = error && error->text[0] ? error->text : strerror(-err);

    scheduler_watch(NULL);
    if (world_dead(world))
        return false;
    TRACE("%s: %s", what, err ? text : "done");
    REQUIRE(!err || world_excuses_command(world), "%s failed: %s", what, text);
    return !err;
}

struct slot *world_slot_of(struct world *world, const struct member_status *member)
{
    EACH_SLOT (slot, world) {
        if (member->device ? member->device == &slot->disk->device
                           : !slot->in_use && strcmp(member->name, slot->name) == 0)
            return slot;
    }
    return NULL;
}

void world_status(struct world *world, struct engine_status *status)
{
    engine_status(world->engine, status);
    if (world_dead(world))
        return;

    REQUIRE(world->past_tolerance || (!status->lost_bytes && status->health != HEALTH_FAILED),
            "status says that %lu bytes are lost", status->lost_bytes);
    EACH_SLOT (slot, world) {
        slot->in_use = false;
        for (uint32_t i = 0; i < status->member_count; i++)
            slot->in_use |= status->members[i].device == &slot->disk->device;
    }
    for (uint32_t i = 0; i < status->member_count; i++) {
        const struct member_status *member = &status->members[i];
        struct slot *slot = world_slot_of(world, member);

        if (!slot)
            continue;
        REQUIRE(!member->checksum_errors || slot->harmed || world->harms,
                "%s is blamed for wrong data, but has never been harmed", member->name);
        memcpy(slot->name, member->name, sizeof(slot->name));
        memcpy(slot->domain, member->domain, sizeof(slot->domain));
        REQUIRE(member->health < MEMBER_HEALTH_FAILED || !slot->trusted || slot->harmed ||
                    world->past_tolerance,
                "%s (%s) is out, but nothing is wrong with it", slot->name, slot->disk->name);
    }
}

/* Starting */

static bool never_lives(const struct owner *owner)
{
    (void)owner;
    return false;
}

bool world_labels(const struct world *world, struct disk *disk)
{
    struct member_label label;

    return array_read_label(&disk->device, &label, NULL) == 0 &&
           memcmp(&label.array, &world->uuid, sizeof(label.array)) == 0;
}

static void find_devices(struct world *world, struct array_setup *setup, struct device **ssds)
{
    EACH_SLOT (slot, world) {
        if (slot->disk->faults.down)
            continue;
        if (slot->is_log) {
            setup->log = &slot->disk->device;
        } else if (world->offers_every_disk || world_labels(world, slot->disk)) {
            uint32_t place = dice_below(setup->ssd_count + 1);
            ssds[setup->ssd_count++] = ssds[place];
            ssds[place] = &slot->disk->device;
        }
    }
}

/* After a crash in a change of key, exactly one of the two keys must work. */
static int open_with_either_key(struct world *world, struct engine_setup *setup,
                                struct engine **engine, struct error *error)
{
    struct user_key *keys[] = {world->key, world->next_key};
    size_t working = 0;

    setup->array.key = keys[0];
    int err = engine_open(setup, engine, error);
    if (err && keys[1] && !world_dead(world)) {
        TRACE("open: %s; trying the new key", error->text);
        setup->array.key = keys[working = 1];
        err = engine_open(setup, engine, error);
    }
    if (!err && keys[1] && !world_dead(world)) {
        world->key = keys[working];
        world->next_key = NULL;
        user_key_free(keys[!working]);
    }
    return err;
}

int world_open(struct world *world, struct error *error)
{
    struct device *ssds[WORLD_SLOTS] = {0};
    struct engine *engine = NULL;
    struct engine_setup setup = {
        .array = {.runtime = scheduler_runtime(),
                  .ssds = ssds,
                  .facts = &world->host.facts_store,
                  .owner = world->host.owner,
                  .owner_lives = never_lives},
        .staging = &world->host.staging_store,
        .options = world->options,
        .memory_limit_bytes = 512 * MIB,
    };

    world->stopping = world_dead(world);
    world->cancel.cancelled = world->stopping;
    EACH_VOLUME (volume, world)
        volume->errors_at_start = volume->backend->ops->errors(volume->backend);
    scheduler_watch("open");
    find_devices(world, &setup.array, ssds);
    TRACE("open with %u SSDs%s", setup.array.ssd_count, setup.array.log ? " and the log" : "");
    int err = setup.array.ssd_count || setup.array.log
                  ? open_with_either_key(world, &setup, &engine, error)
                  : error_set(error, ENODEV, "no SSD answers");
    scheduler_watch(NULL);
    world->engine = err ? NULL : engine;
    return err;
}

int world_attach(struct world_volume *volume, struct error *error)
{
    struct volume_setup setup = {.name = volume->name, .options = volume->options};
    struct volume *handle;

    if (volume->world->keeps_dirty_data)
        setup.options.backend_changed = BACKEND_CHANGED_KEEP;
    TRACE("attach %s", volume->name);
    scheduler_watch("attach");
    int err = volume->backend->ops->open(volume->backend, &setup, error);
    if (!err)
        err = engine_attach(volume->world->engine, &setup, &handle, error);
    scheduler_watch(NULL);
    volume->handle = err ? NULL : handle;
    return err;
}

/* Throws away the devices that an interrupted command left outside the array. */
static void unplug_strangers(struct world *world)
{
    struct engine_status status;
    bool is_member[WORLD_SLOTS] = {0};

    world_status(world, &status);
    for (uint32_t i = 0; i < status.member_count; i++) {
        const struct slot *slot = world_slot_of(world, &status.members[i]);
        if (slot)
            is_member[slot - world->slots] = true;
    }
    EACH_SLOT (slot, world) {
        if (is_member[slot - world->slots] || slot->is_log || slot->harmed || world_dead(world))
            continue;
        REQUIRE(!slot->trusted, "%s has vanished from the array", slot->disk->name);
        TRACE("%s is no member, and is unplugged", slot->disk->name);
        slot->unplugged = true;
    }
}

static int open_and_attach(struct world *world, struct error *error)
{
    int err = world_open(world, error);

    EACH_VOLUME (volume, world) {
        if (!err && !volume->removed && !world_dead(world))
            err = world_attach(volume, error);
    }
    return err;
}

void world_start(struct world *world)
{
    struct error error = {""};
    int err = open_and_attach(world, &error);

    if (err && world->past_tolerance && !world_dead(world)) {
        /* An SSD that starts alone may have missed a destage, and blames a stranger. */
        world->keeps_dirty_data = err == -ESTALE && strstr(error.text, "while Larder was stopped");
        TRACE("start: %s; bringing every SSD back", error.text);
        if (world->engine) {
            world_crash(world, world->host.crash_kind);
            world_bury(world);
        }
        EACH_SLOT (slot, world) {
            slot->harmed |= slot->disk->faults.down;
            slot->disk->faults = (struct disk_faults){0};
            slot->disk->owes_flush_error = false;
        }
        err = open_and_attach(world, &error);
        world->keeps_dirty_data = false;
    }
    if (world_dead(world))
        return;
    REQUIRE(!err, "start: %s", error.text);
    unplug_strangers(world);
}

/* Background work */

static void work_until_stopped(struct world *world, bool (*step)(struct world *, uint32_t),
                               uint32_t index)
{
    uint64_t rest_ns = NS_PER_MS;

    while (!world->stopping) {
        scheduler_watch("a background step");
        bool worked = step(world, index);
        scheduler_watch(NULL);
        rest_ns = worked ? NS_PER_MS : min_u64(2 * rest_ns, NS_PER_S);
        if (!world->stopping)
            scheduler_wait(world, worked ? dice_scale(rest_ns) : dice_below(rest_ns));
    }
}

static bool step_engine(struct world *world, uint32_t job)
{
    return engine_step(world->engine, job);
}

static bool step_backend(struct world *world, uint32_t index)
{
    struct backend *backend = world->volumes[index].backend;
    return backend->ops->step(backend);
}

struct job_task {
    struct world *world;
    bool (*step)(struct world *world, uint32_t index);
    uint32_t index;
};

static void run_job(void *argument)
{
    struct job_task task = *(struct job_task *)argument;

    free(argument);
    work_until_stopped(task.world, task.step, task.index);
}

static void spawn_job(const char *name, struct job_task task)
{
    struct job_task *copy = must_allocate(sizeof(*copy));

    *copy = task;
    scheduler_spawn(&task.world->jobs, name, run_job, copy);
}

void world_start_jobs(struct world *world, uint32_t jobs)
{
    static const char *const names[JOB_COUNT] = {"commit", "reclaim", "destage", "repair"};

    for (uint32_t job = 0; job < JOB_COUNT; job++) {
        if (jobs & 1U << job)
            spawn_job(names[job], (struct job_task){world, step_engine, job});
    }
    if (jobs & 1U << JOB_DESTAGE)
        spawn_job("destage2", (struct job_task){world, step_engine, JOB_DESTAGE});
    for (uint32_t i = 0; jobs && i < world->shape.volume_count; i++) {
        if (world->volumes[i].backend->ops->step)
            spawn_job("backend", (struct job_task){world, step_backend, i});
    }
}

/* Ending */

static void end_tasks(struct world *world)
{
    scheduler_join(&world->workers);
    world->stopping = true;
    scheduler_wake(world);
    scheduler_join(&world->jobs);
}

void world_stop(struct world *world)
{
    moment_t began[SHAPE_MAX_VOLUMES] = {0};

    end_tasks(world);
    if (world_dead(world))
        return;
    EACH_VOLUME (volume, world)
        began[volume - world->volumes] = model_now(volume->model);

    TRACE("stop");
    scheduler_watch("stop");
    int err = engine_stop(world->engine);
    EACH_VOLUME (volume, world) {
        if (!err && volume->backend->ops->stop)
            err = volume->backend->ops->stop(volume->backend);
    }
    EACH_VOLUME (volume, world) {
        if (err == -EIO && volume->may_owe_error) {
            scheduler_watch(NULL);
            return;
        }
    }
    if (!world_command_done(world, "stop", err, NULL))
        return;
    EACH_VOLUME (volume, world)
        model_end_flush(volume->model, began[volume - world->volumes], true);
}

void world_crash(struct world *world, enum crash_kind kind)
{
    if (!world_dead(world))
        world->host.crash_kind = kind;
    host_crash(&world->host);
}

static void free_process(struct world *world)
{
    struct engine *engine = world->engine;

    world->engine = NULL;
    world->host.crash_at_step = world->host.crash_at_write = 0;
    if (engine)
        engine_free(engine);
    EACH_VOLUME (volume, world) {
        volume->may_owe_error =
            world->host.crash_kind == CRASH_KILL &&
            (world_excuses_request(volume) || (volume->may_owe_error && !volume->flushed));
        volume->flushed = false;
        volume->handle = NULL;
        model_kill(volume->model);
        if (volume->backend->ops->close)
            volume->backend->ops->close(volume->backend);
    }
}

void world_bury(struct world *world)
{
    bool power_cut = world->host.crash_kind == CRASH_POWER_CUT;

    end_tasks(world);
    free_process(world);
    for (struct slot *slot = world->slots; slot < world->slots + WORLD_SLOTS; slot++) {
        if (slot->unplugged) {
            disk_destroy(slot->disk);
            slot->disk = NULL;
            slot->unplugged = slot->trusted = false;
        } else if (slot->disk && power_cut) {
            disk_cut_power(slot->disk);
        }
    }
    EACH_VOLUME (volume, world) {
        if (power_cut) {
            volume->backend->ops->cut_power(volume->backend);
            model_cut_power(volume->model);
        }
    }
    host_restart(&world->host, power_cut);
    scheduler_sleep(dice_scale(power_cut ? 60 * NS_PER_S : NS_PER_S));
}
