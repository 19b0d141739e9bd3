#include "service/backend.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "common/devices/names.h"
#include "common/log.h"
#include "service/ticker.h"

enum {
    RAID_REST_MS = 250
};

static _Thread_local struct served_volume *being_opened;

struct served_volume *backend_being_opened(void)
{
    return being_opened;
}

void backend_qualify(const struct served_volume *volume, const char *name,
                     char qualified[FAULT_NAME_BYTES])
{
    (void)snprintf(qualified, FAULT_NAME_BYTES, "%s%s%.*s", volume->name, *volume->name ? "." : "",
                   MEMBER_NAME_BYTES, name);
}

static int name_device(struct server *server, struct served_volume *volume,
                       struct held_device *held, const char *name, struct error *error)
{
    char qualified[FAULT_NAME_BYTES];
    backend_qualify(volume, name, qualified);
    return inventory_name(server, held, qualified) ? error_set(error, ENOMEM, "out of memory") : 0;
}

/* For a backend that is not in the inventory. */
static int wrap_in_faults(struct server *server, struct served_volume *volume,
                          struct device **device, struct error *error)
{
    char name[FAULT_NAME_BYTES];
    backend_qualify(volume, "backend", name);
    struct device *wrapper = server->faults ? fault_wrap(server->faults, name, *device) : *device;
    if (!wrapper)
        return error_set(error, ENOMEM, "out of memory");
    *device = wrapper;
    return 0;
}

/* One device */

static int hold_disk(struct server *server, struct served_volume *volume, const char *path,
                     bool read_only, struct held_device **held, struct error *error)
{
    int err = inventory_open(server, path, ROLE_BACKEND, read_only, held, error);
    if (!read_only && (err == -EACCES || err == -EROFS || err == -EPERM))
        err = inventory_open(server, path, ROLE_BACKEND, true, held, error);
    if (err)
        return err;
    (*held)->volume = volume;
    volume->disk = (*held)->device;
    return 0;
}

/* Serving one of these as a disk would destroy it with the first write. But a client may have
 * written the label, and must not be able to stop the next start that way. */
static int check_not_ours(struct server *server, const struct served_volume *volume,
                          const struct volume_settings *settings, struct error *error)
{
    struct member_label member;
    struct raid_label raid;

    if (!server->has_array || settings->options.backend_changed != BACKEND_CHANGED_REFUSE ||
        notes_know_volume(&server->notes, volume->name, volume->backend_name))
        return 0;
    bool in_array = array_read_label(volume->disk, &member, NULL) == 0;
    if (!in_array && raid_read_label(volume->disk, &raid, NULL))
        return 0;
    return error_set(
        error, EEXIST,
        "%s is %s of a Larder %s; give it as %s, or pass backend-changed=keep to serve "
        "it as a plain disk",
        volume->disk->path, in_array ? member.name : raid.name, in_array ? "array" : "RAID",
        in_array ? "ssd=" : "member=");
}

static int open_disk(struct server *server, struct served_volume *volume,
                     const struct volume_settings *settings, struct error *error)
{
    bool read_only = stack_is_read_only(&server->stack);
    struct held_device *held;

    int err = hold_disk(server, volume, settings->backend, read_only, &held, error);
    if (err)
        return err;

    if (held->device->read_only && !read_only)
        log_line(LOG_LEVEL_WARNING, "%s cannot be written, so it is served read-only",
                 held->device->path);

    err = check_not_ours(server, volume, settings, error);
    if (!err)
        err = name_device(server, volume, held, "backend", error);
    volume->disk = held->device;
    return err;
}

/* A RAID */

struct roll_call {
    struct device *members[2 * RAID_MAX_MEMBERS];
    uint32_t count;
};

/* Returns -EXDEV for a member of another RAID. */
static int open_member(struct server *server, struct served_volume *volume, const char *path,
                       struct roll_call *roll, struct error *error)
{
    struct notes *notes = &volume->raid_notes;
    struct held_device *held;
    struct raid_label label;

    int err =
        inventory_open(server, path, ROLE_MEMBER, stack_is_read_only(&server->stack), &held, error);
    if (err)
        return err;
    held->volume = volume;
    err = raid_read_label(held->device, &label, error);
    if (!err && !notes->object)
        notes_open(notes, server, uuid_string(&label.raid).text);
    if (!err && strcmp(uuid_string(&label.raid).text, notes->uuid.text) != 0)
        err = error_set(error, EXDEV, "%s belongs to another RAID than %s; list the members of one",
                        held->device->path, roll->count ? roll->members[0]->path : "the others");
    if (!err && roll->count == 2 * RAID_MAX_MEMBERS)
        err = error_set(error, E2BIG, "%s is one member too many", held->device->path);
    if (!err)
        err = name_device(server, volume, held, label.name, error);
    if (err)
        inventory_close(server, held);
    else
        roll->members[roll->count++] = held->device;
    return err;
}

static void open_joined_members(struct server *server, struct served_volume *volume,
                                struct roll_call *roll)
{
    JSON_SCOPE(joined) = notes_joined(&volume->raid_notes);
    json_t *path;
    size_t i;

    json_array_foreach (joined, i, path)
        if (json_is_string(path))
            (void)open_member(server, volume, json_string_value(path), roll, NULL);
}

/* A member and its replacement bear one name, which must mean the one in use. */
static int name_active_members(struct server *server, struct served_volume *volume,
                               struct error *error)
{
    struct raid_status status;
    raid_status(volume->raid, &status);

    for (struct held_device *held = server->inventory; held; held = held->next) {
        bool active = held->volume != volume;
        for (uint32_t i = 0; i < status.shape.member_count; i++)
            active |= status.members[i].device == held->device;
        int err = active ? 0 : name_device(server, volume, held, "former-member", error);
        if (err)
            return err;
    }
    return 0;
}

static int open_raid(struct server *server, struct served_volume *volume,
                     const struct string_list *paths, struct error *error)
{
    struct error problems[RAID_MAX_MEMBERS];
    int codes[RAID_MAX_MEMBERS] = {0};
    struct roll_call roll = {0};

    for (uint32_t i = 0; i < paths->count && i < RAID_MAX_MEMBERS; i++)
        codes[i] = open_member(server, volume, paths->items[i], &roll, &problems[i]);
    for (uint32_t i = 0; i < paths->count && i < RAID_MAX_MEMBERS; i++) {
        int err = codes[i];
        /* A restart still lists a member that was replaced, which may have another use by now. */
        if (inventory_is_mistake(err) &&
            !(roll.count && notes_is_retired(&volume->raid_notes, paths->items[i])))
            return error_set(error, -err, "%s", problems[i].text);
    }
    if (!roll.count)
        return error_set(error, -codes[0], "%s", problems[0].text);
    open_joined_members(server, volume, &roll);

    const struct raid_setup setup = {.runtime = runtime_system(),
                                     .members = roll.members,
                                     .member_count = roll.count,
                                     .read_only = stack_is_read_only(&server->stack),
                                     .awaits_deltas = stack_has(&server->stack, LAYER_DELTA) &&
                                                      server->has_array};
    struct raid *raid;
    int err = raid_open(&setup, &raid, error);
    for (uint32_t i = 0; i < paths->count && i < RAID_MAX_MEMBERS; i++) {
        if (codes[i] && err)
            return error_set(error, -err, "%s (%s)", error->text, problems[i].text);
        if (codes[i])
            log_line(LOG_LEVEL_WARNING, "going on without a member: %s", problems[i].text);
        else if (!err)
            notes_forget(&volume->raid_notes, paths->items[i]);
    }
    if (err)
        return err;

    volume->raid = raid;
    volume->disk = raid_device(raid);
    err = name_active_members(server, volume, error);
    /* The delta layer goes to the RAID directly, and would bypass a wrapper. */
    return err || setup.awaits_deltas ? err : wrap_in_faults(server, volume, &volume->disk, error);
}

/* The layer beneath */

/* The stock file plugin opens the file itself. Ours gives its identity, and keeps others off it. */
static int hold_stock_file(struct server *server, struct served_volume *volume,
                           const struct volume_settings *settings, struct error *error)
{
    const struct stack *stack = &server->stack;
    struct held_device *held;

    if (!stack_has(stack, LAYER_CACHE) || !stack_file(stack))
        return 0;
    int err =
        hold_disk(server, volume, stack_file(stack),
                  stack_is_read_only(stack) || stack_foreign_beneath_cache(stack), &held, error);
    return err ? err : check_not_ours(server, volume, settings, error);
}

static int open_layer(struct server *server, struct served_volume *volume, struct error *error)
{
    const struct stack *stack = &server->stack;
    const struct beneath_request request = {
        .path = volume->backend_name,
        .read_only = stack_is_read_only(stack),
        .serialise = server->serialise || stack_needs_serialising(stack),
        .origin = volume->disk,
        .address_hash = stack->address_hash,
        .window_hash = stack->window_hash,
    };
    if (volume->disk) {
        volume->back.device = volume->disk;
        volume->back.gate = &server->back_gate;
        volume->back.size_bytes = volume->disk->size_bytes;
        volume->back.read_only = volume->disk->read_only;
    }

    struct device *beneath;
    being_opened = volume;
    int err = server->open_beneath(&request, &beneath, error);
    being_opened = NULL;
    if (err)
        return err;
    volume->beneath = beneath;
    return stack_has(stack, LAYER_PLUGIN) ? 0
                                          : wrap_in_faults(server, volume, &volume->beneath, error);
}

static void identify(struct served_volume *volume)
{
    struct device_identity identity = device_identify(backend_device(volume));

    *volume->identity = '\0';
    if (identity.kind != IDENTITY_NONE)
        (void)snprintf(volume->identity, sizeof(volume->identity), "%u-%016llx",
                       (unsigned)identity.kind, (unsigned long long)identity.id);
}

int backend_open(struct server *server, struct served_volume *volume,
                 const struct volume_settings *settings, struct error *error)
{
    int err = settings->members.count ? open_raid(server, volume, &settings->members, error)
              : settings->backend     ? open_disk(server, volume, settings, error)
                                      : hold_stock_file(server, volume, settings, error);
    if (!err && !stack_is_direct(&server->stack))
        err = open_layer(server, volume, error);
    if (err)
        backend_close(server, volume);
    else
        identify(volume);
    return err;
}

struct device *backend_device(const struct served_volume *volume)
{
    return volume->beneath ? volume->beneath : volume->disk;
}

static bool step_raid(void *raid)
{
    return raid_step(raid);
}

int backend_start(struct served_volume *volume, struct error *error)
{
    if (!volume->raid || volume->raid_ticker)
        return 0;
    volume->raid_ticker = ticker_start("larder-raid", step_raid, volume->raid, RAID_REST_MS);
    return volume->raid_ticker ? 0 : error_set(error, EAGAIN, "cannot start a thread for the RAID");
}

void backend_leave_layer(struct served_volume *volume)
{
    device_close(volume->beneath);
    volume->beneath = NULL;
}

static void close_raid(struct served_volume *volume)
{
    raid_interrupt(volume->raid);
    ticker_stop(volume->raid_ticker);
    int err = raid_stop(volume->raid);
    if (err)
        log_line(LOG_LEVEL_WARNING, "the RAID of %s did not stop cleanly: %s; it will be resynced",
                 volume->backend_name, strerror(-err));
    device_close(volume->disk);
    raid_free(volume->raid);
    volume->raid_ticker = NULL;
    volume->raid = NULL;
}

void backend_close(struct server *server, struct served_volume *volume)
{
    backend_leave_layer(volume);
    if (volume->raid)
        close_raid(volume);
    volume->disk = NULL;
    notes_close(&volume->raid_notes);
    inventory_close_all(server, volume);
}
