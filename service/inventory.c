#include "service/inventory.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/checksum.h"
#include "common/devices/names.h"
#include "common/devices/probe.h"
#include "common/scratch.h"
#include "common/units.h"
#include "service/server.h"

/* Comparing two paths takes many system calls, too many for each pair of a thousand backends. Past
 * this many, their exclusive opens still keep them apart. */
enum {
    COMPARED_BACKENDS = 32
};

const char *role_name(enum role role)
{
    static const char *const names[] = {"ssd", "log", "spare", "member", "backend"};
    return names[role];
}

struct held_device *inventory_find(const struct server *server, const char *path)
{
    uint32_t backends = 0;
    for (struct held_device *held = server->inventory; held; held = held->next) {
        bool compare = held->role != ROLE_BACKEND || backends++ < COMPARED_BACKENDS;
        if (strcmp(held->path, path) == 0 || (compare && device_names_overlap(held->path, path)))
            return held;
    }
    return NULL;
}

struct held_device *inventory_of(const struct server *server, const struct device *device)
{
    struct held_device *held = server->inventory;
    while (held && held->device != device)
        held = held->next;
    return held;
}

int inventory_clash(const char *path, enum role role, const struct held_device *other,
                    struct error *error)
{
    return error_set(error, EEXIST,
                     "%s cannot be used as %s=, since that device is already in use as %s=%s; a "
                     "device can have only one role",
                     device_name_for_display(path).text, role_name(role), role_name(other->role),
                     other->device->path);
}

static uint32_t open_flags(const struct server *server, enum role role, bool read_only)
{
    uint32_t flags = read_only ? DEVICE_READ_ONLY : 0;
    if (role == ROLE_MEMBER)
        flags |= DEVICE_UNVERIFIED;
    if (role != ROLE_BACKEND)
        return flags | DEVICE_EXCLUSIVE | DEVICE_DIRECT | DEVICE_REDUNDANT;
    return read_only && !stack_has(&server->stack, LAYER_CACHE) ? flags : flags | DEVICE_EXCLUSIVE;
}

int inventory_reopen(struct server *server, const char *path, enum role role, bool read_only,
                     struct held_device **held, struct error *error)
{
    struct held_device *opened = calloc(1, sizeof(*opened) + strlen(path) + 1);
    if (!opened)
        return error_set(error, ENOMEM, "out of memory");
    int err = device_open(path, open_flags(server, role, read_only), &opened->device, error);
    if (err) {
        free(opened);
        return err;
    }
    memcpy(opened->path, path, strlen(path) + 1);
    opened->role = role;
    if (role == ROLE_MEMBER || (role == ROLE_BACKEND && opened->device->remote))
        opened->device->timeout_ms = server->settings.backend_timeout_ms;

    LOCK_SCOPE(&server->lock);
    opened->next = server->inventory;
    server->inventory = *held = opened;
    return 0;
}

int inventory_open(struct server *server, const char *path, enum role role, bool read_only,
                   struct held_device **held, struct error *error)
{
    const struct held_device *other = inventory_find(server, path);
    return other ? inventory_clash(path, role, other, error)
                 : inventory_reopen(server, path, role, read_only, held, error);
}

int inventory_name(struct server *server, struct held_device *held, const char *name)
{
    LOCK_SCOPE(&server->lock);
    if (server->faults && *held->name) {
        fault_rename(held->device, name);
    } else if (server->faults) {
        struct device *wrapper = fault_wrap(server->faults, name, held->device);
        if (!wrapper)
            return -ENOMEM;
        held->device = wrapper;
    }
    (void)snprintf(held->name, sizeof(held->name), "%s", name);
    return 0;
}

void inventory_close(struct server *server, struct held_device *held)
{
    pthread_mutex_lock(&server->lock);
    struct held_device **link = &server->inventory;
    while (*link != held)
        link = &(*link)->next;
    *link = held->next;
    pthread_mutex_unlock(&server->lock);

    device_close(held->device);
    free(held);
}

void inventory_close_all(struct server *server, const struct served_volume *volume)
{
    for (struct held_device *held = server->inventory, *next; held; held = next) {
        next = held->next;
        if (held->volume == volume)
            inventory_close(server, held);
    }
}

int inventory_checksum(const struct held_device *held, uint32_t *checksum, struct error *error)
{
    uint64_t size_bytes = round_down(min_u64(held->device->size_bytes, MIB), BLOCK_BYTES);
    SCRATCH_SCOPE(start, MIB);
    int err = start.bytes ? device_read(held->device, start.bytes, size_bytes, 0) : -ENOMEM;
    if (err)
        return error_set(error, -err, "cannot read %s: %s", held->device->path, strerror(-err));

    uint64_t hash = 1;
    for (uint64_t at = 0; at < size_bytes; at += BLOCK_BYTES)
        hash = hash_u64(hash + checksum_block(start.bytes + at));
    *checksum = (uint32_t)hash;
    return 0;
}

static bool has_label(int err)
{
    return !err || err == -EBADMSG || err == -EPROTONOSUPPORT;
}

int inventory_check_blank(const struct held_device *held, const char *way_out, struct error *error)
{
    struct member_label member;
    struct raid_label raid;
    struct device_contents contents;

    int err = device_probe(held->device, &contents, error);
    if (err)
        return err;
    const char *what =
        has_label(array_read_label(held->device, &member, NULL)) ? "part of another Larder array"
        : has_label(raid_read_label(held->device, &raid, NULL))  ? "part of a Larder RAID"
                                                                 : contents.text;
    return *what ? error_set(error, ENOTEMPTY, "%s holds %s; %s", held->device->path, what, way_out)
                 : 0;
}

bool inventory_is_mistake(int err)
{
    return err == -EBUSY || err == -EEXIST || err == -EPROTONOSUPPORT || err == -EXDEV;
}
