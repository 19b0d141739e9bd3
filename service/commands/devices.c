/* Commands that change which devices make up the array or a RAID. They hold the admin lock. */
#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "common/devices/names.h"
#include "service/array.h"
#include "service/backend.h"
#include "service/changes.h"
#include "service/commands/call.h"
#include "service/volumes.h"

#define FORCE_IT "pass --force to erase it"
#define NEWCOMER "newcomer"

/* The array, or one volume's RAID, and who is in it just now. */
struct team {
    struct served_volume *volume; /* NULL for the array */
    struct notes *notes;
    uint32_t count;
    struct {
        char name[MEMBER_NAME_BYTES];
        const struct device *device;
        bool working;
    } places[MAX_MEMBERS];
};

_Static_assert((int)MAX_MEMBERS >= (int)RAID_MAX_MEMBERS, "a team must have room for a RAID");

static void add_place(struct team *team, const char *name, const struct device *device,
                      bool working)
{
    memcpy(team->places[team->count].name, name, MEMBER_NAME_BYTES);
    team->places[team->count].device = device;
    team->places[team->count++].working = working;
}

static struct team team_of(struct server *server, struct served_volume *volume)
{
    struct team team = {.volume = volume, .notes = volume ? &volume->raid_notes : &server->notes};

    if (volume) {
        struct raid_status status;
        raid_status(volume->raid, &status);
        for (uint32_t i = 0; i < status.shape.member_count; i++)
            add_place(&team, status.members[i].name, status.members[i].device,
                      status.members[i].health < RAID_MEMBER_FAILED);
    } else {
        struct engine_status status;
        array_name_spares(server);
        engine_status(server->engine, &status);
        for (uint32_t i = 0; i < status.member_count; i++)
            add_place(&team, status.members[i].name, status.members[i].device,
                      status.members[i].health < MEMBER_HEALTH_FAILED);
    }
    return team;
}

/* Gives the count for a device that has no place. */
static uint32_t place_of(const struct team *team, const struct device *device)
{
    uint32_t place = 0;
    while (place < team->count && team->places[place].device != device)
        place++;
    return place;
}

static struct held_device *held_as(struct server *server, const struct team *team, const char *name)
{
    for (uint32_t i = 0; i < team->count; i++)
        if (strcmp(team->places[i].name, name) == 0)
            return inventory_of(server, team->places[i].device);
    return NULL;
}

static bool has_dropped_out(const struct team *team, const struct held_device *held)
{
    uint32_t place = place_of(team, held->device);
    return held->volume == team->volume && held->role != ROLE_SPARE && held->role != ROLE_BACKEND &&
           (place == team->count || !team->places[place].working);
}

static bool bears_own_label(const struct team *team, struct device *device)
{
    struct member_label member;
    struct raid_label raid;

    if (team->volume)
        return raid_read_label(device, &raid, NULL) == 0 &&
               strcmp(uuid_string(&raid.raid).text, team->notes->uuid.text) == 0;
    return array_read_label(device, &member, NULL) == 0 &&
           strcmp(uuid_string(&member.array).text, team->notes->uuid.text) == 0;
}

static int open_newcomer(struct call *call, const struct team *team, enum role role,
                         struct held_device **newcomer)
{
    struct held_device *held;
    int err =
        inventory_reopen(call->server, call_text(call, "device"), role, false, &held, call->error);
    if (err)
        return err;
    held->volume = team->volume;

    if (!call_flag(call, "force") && !bears_own_label(team, held->device))
        err = inventory_check_blank(held, FORCE_IT, call->error);
    if (!err && inventory_name(call->server, held, NEWCOMER))
        err = error_set(call->error, ENOMEM, "out of memory");
    if (err)
        inventory_close(call->server, held);
    else
        *newcomer = held;
    return err;
}

static bool is_same_disk(const struct held_device *held, const char *path)
{
    struct device_identity old = device_identify(held->device);
    struct device_identity new = device_name_identify(path);
    if (old.kind != IDENTITY_NONE && old.kind == new.kind)
        return old.id == new.id;
    return strcmp(held->path, path) == 0;
}

/* Gives the device that the request names, ready to be overwritten. The path of one that has
 * dropped out may mean a new disk by now, or the old one, which we still hold. */
static int acquire(struct call *call, const struct team *team, enum role role,
                   struct held_device **held)
{
    const char *path = call_text(call, "device");
    if (device_name_is_path(path) && *path != '/')
        return error_set(call->error, EINVAL, "%s is not an absolute path", path);

    struct held_device *old = inventory_find(call->server, path);
    if (old && (role == ROLE_SPARE || !has_dropped_out(team, old)))
        return inventory_clash(path, role, old, call->error);
    int err = open_newcomer(call, team, role, held);
    if (err == -EBUSY && old && is_same_disk(old, path)) {
        *held = old;
        err = 0;
    }
    if (!err)
        notes_join(team->notes, path);
    return err;
}

/* Names a device by the place that it has now, or lets go of a newcomer that got none. */
static void settle(struct server *server, struct served_volume *volume, struct held_device *held)
{
    struct team team = team_of(server, volume);
    uint32_t place = place_of(&team, held->device);
    char name[FAULT_NAME_BYTES];

    if (place == team.count) {
        if (strcmp(held->name, NEWCOMER) == 0)
            inventory_close(server, held);
        return;
    }
    if (volume)
        backend_qualify(volume, team.places[place].name, name);
    else
        (void)snprintf(name, sizeof(name), "%s", team.places[place].name);
    if (strcmp(held->name, name) != 0)
        (void)inventory_name(server, held, name);
}

static int record_spare(struct server *server, const struct held_device *held, struct error *error)
{
    uint32_t checksum;
    int err = inventory_checksum(held, &checksum, error);
    if (err)
        return err;
    LOCK_SCOPE(&server->settings_lock);
    json_put_u64(changes_spares(server), held->path, checksum);
    return changes_save(server, error);
}

static void forget_spare(struct server *server, const struct held_device *held)
{
    LOCK_SCOPE(&server->settings_lock);
    json_object_del(changes_spares(server), held->path);
    (void)changes_save(server, NULL);
}

/* For a device that its team has let go of. `successor` is the path that took its place, or "". */
static void dismiss(struct server *server, const struct team *team, struct held_device *held,
                    const char *successor)
{
    if (strcmp(held->path, successor) != 0) {
        notes_retire(team->notes, held->path);
        forget_spare(server, held);
    }
    inventory_close(server, held);
}

static int add_spare(struct call *call, struct held_device *held)
{
    int err = record_spare(call->server, held, call->error);
    if (!err)
        err = array_add_spare(call->server, held, call->error);
    if (err) {
        forget_spare(call->server, held);
        inventory_close(call->server, held);
        return err;
    }
    json_put_text(call->reply, "name", held->name);
    return 0;
}

int command_add(struct call *call)
{
    struct server *server = call->server;
    struct team team = team_of(server, NULL);
    bool spare = call_flag(call, "spare");
    bool any_working = false;

    for (uint32_t i = 0; i < team.count; i++)
        any_working |= team.places[i].working && strcmp(team.places[i].name, "log") != 0;
    if (any_working && !stack_has(&server->stack, LAYER_ARRAY))
        return error_set(call->error, ENOTSUP,
                         "larder-cache alone takes one SSD; restart with --filter=larder-array "
                         "before it");

    struct held_device *held = NULL;
    int err = acquire(call, &team, spare ? ROLE_SPARE : ROLE_SSD, &held);
    if (!held)
        return err;
    if (spare)
        return add_spare(call, held);

    char name[MEMBER_NAME_BYTES] = "";
    err = engine_add(server->engine, held->device, call_text(call, "domain"), name, call->error);
    settle(server, NULL, held);
    json_put_text(call->reply, "name", name);
    return err;
}

/* Finds the RAID that "member0" or "db.member0" is in. Gives NULL for any other kind of name. */
static int find_raid(struct call *call, const char **name, struct served_volume **volume)
{
    char owner[VOLUME_NAME_BYTES];
    const char *dot = strrchr(*name, '.');
    const char *member = dot ? dot + 1 : *name;

    *volume = NULL;
    if (strncmp(member, "member", strlen("member")) != 0)
        return call->server->engine ? 0 : call_needs_cache(call);
    if (dot)
        (void)snprintf(owner, sizeof(owner), "%.*s", (int)(dot - *name), *name);
    else
        (void)snprintf(owner, sizeof(owner), "%s", call_text(call, "volume"));

    struct served_volume *only = call->server->volumes;
    *volume = !*owner && only && !only->next ? only : volumes_find(call->server, owner);
    if (!*volume || !(*volume)->raid)
        return error_set(call->error, ENOENT, "there is no RAID member %.200s; see larder status",
                         *name);
    *name = member;
    return 0;
}

static int remove_spare(struct call *call, const struct team *team, const char *name)
{
    struct held_device *held = call->server->inventory;
    while (held && (held->role != ROLE_SPARE || strcmp(held->name, name) != 0))
        held = held->next;
    if (!held)
        return error_set(call->error, ENOENT, "there is no %.200s; see larder status", name);
    if (engine_remove_spare(call->server->engine, held->device))
        return error_set(call->error, EBUSY, "%s has just joined the array; see larder status",
                         name);
    dismiss(call->server, team, held, "");
    return 0;
}

int command_remove(struct call *call)
{
    struct server *server = call->server;
    const char *name = call_text(call, "name");
    struct served_volume *volume;

    int err = find_raid(call, &name, &volume);
    if (err)
        return err;
    if (volume)
        return error_set(call->error, ENOTSUP,
                         "a RAID cannot lose a member; use larder replace %s DEVICE",
                         call_text(call, "name"));

    struct team team = team_of(server, NULL);
    if (strncmp(name, "spare", strlen("spare")) == 0)
        return remove_spare(call, &team, name);
    struct held_device *held = held_as(server, &team, name);
    err = engine_remove(server->engine, name, call->cancel, call->error);

    /* The device of a member that was out may have joined again as another. */
    team = team_of(server, NULL);
    if (!err && held && place_of(&team, held->device) == team.count)
        dismiss(server, &team, held, "");
    return err;
}

int command_replace(struct call *call)
{
    struct server *server = call->server;
    const char *name = call_text(call, "name");
    struct served_volume *volume;

    int err = find_raid(call, &name, &volume);
    if (err)
        return err;
    struct team team = team_of(server, volume);
    struct held_device *old = held_as(server, &team, name);
    struct held_device *new = NULL;
    err = acquire(call, &team,
                  volume                     ? ROLE_MEMBER
                  : strcmp(name, "log") == 0 ? ROLE_LOG
                                             : ROLE_SSD,
                  &new);
    if (!new)
        return err;

    if (volume)
        err = raid_replace(volume->raid, name, new->device, &call->cancel->cancelled, call->error);
    else
        err = engine_replace(server->engine, name, new->device, call->cancel, call->error);

    team = team_of(server, volume);
    if (!err && old && old != new &&place_of(&team, old->device) == team.count)
        dismiss(server, &team, old, new->path);
    settle(server, volume, new);
    return err;
}
