/* The rules that tie several keys together. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/devices/names.h"
#include "common/settings.h"

enum {
    MAX_RAID_MEMBERS = 16
};

/* A device, and the key that names it. */
struct role {
    const char *path;
    char key[VOLUME_NAME_BYTES + 32];
    size_t order;
};

struct roles {
    struct role *items;
    size_t count;
    size_t capacity;
};

static void add_role(struct roles *roles, const char *volume, const char *key, const char *path)
{
    if (!path)
        return;
    if (roles->count < roles->capacity) {
        struct role *role = &roles->items[roles->count];
        *role = (struct role){.path = path, .order = roles->count};
        if (*volume)
            (void)snprintf(role->key, sizeof(role->key), "volume.%s.%s", volume, key);
        else
            (void)snprintf(role->key, sizeof(role->key), "%s", key);
    }
    roles->count++;
}

static void add_roles(struct roles *roles, const char *volume, const char *key,
                      const struct string_list *paths)
{
    for (uint32_t i = 0; i < paths->count; i++)
        add_role(roles, volume, key, paths->items[i]);
}

/* Counts them all, and stores as many as there is room for. */
static void gather_roles(const struct settings *settings, struct roles *roles)
{
    roles->count = 0;
    for (uint32_t i = 0; i <= settings->volume_count; i++) {
        const struct volume_settings *volume = i ? settings->volumes[i - 1] : &settings->base;
        add_role(roles, volume->name, "backend", volume->backend);
        add_roles(roles, volume->name, "member", &volume->members);
    }
    add_roles(roles, "", "ssd", &settings->ssds);
    add_roles(roles, "", "spare", &settings->spares);
    add_role(roles, "", "log", settings->log);
    add_role(roles, "", "key-file", settings->key_file);
}

static int compare_roles(const void *left, const void *right)
{
    const struct role *a = left;
    const struct role *b = right;
    int order = strcmp(a->path, b->path);
    return order ? order : (a->order > b->order) - (a->order < b->order);
}

static int check_roles(const struct settings *settings, struct error *error)
{
    struct roles roles = {0};
    gather_roles(settings, &roles);
    roles.capacity = roles.count;
    roles.items = calloc(roles.capacity + 1, sizeof(*roles.items));
    if (!roles.items)
        return error_set(error, ENOMEM, "out of memory");
    gather_roles(settings, &roles);
    qsort(roles.items, roles.count, sizeof(*roles.items), compare_roles);

    int err = 0;
    for (size_t i = 1; i < roles.count && !err; i++) {
        const struct role *first = &roles.items[i - 1];
        const struct role *second = &roles.items[i];
        if (strcmp(first->path, second->path) == 0)
            err = error_set(error, EINVAL,
                            "%s is given twice, as %s= and as %s=; a device can have only one role",
                            device_name_for_display(first->path).text, first->key, second->key);
    }
    free(roles.items);
    return err;
}

static int check_volume(const struct volume_settings *volume, struct error *error)
{
    char where[VOLUME_NAME_BYTES + 16] = "";
    if (*volume->name)
        (void)snprintf(where, sizeof(where), "volume \"%s\": ", volume->name);

    const struct volume_options *options = &volume->options;
    if (volume->backend && volume->members.count)
        return error_set(error, EINVAL, "%sbackend= and member= are both given; keep one of them",
                         where);
    if (volume->members.count > MAX_RAID_MEMBERS)
        return error_set(error, EINVAL, "%s%u members are given, but a RAID has at most %d", where,
                         volume->members.count, MAX_RAID_MEMBERS);
    if (options->max_cache_bytes && options->min_cache_bytes > options->max_cache_bytes)
        return error_set(error, EINVAL, "%smin-cache is above max-cache; lower it", where);
    return 0;
}

int settings_check(const struct settings *settings, struct error *error)
{
    if (settings->ssds.count > MAX_LISTED_SSDS)
        return error_set(error, EINVAL, "%u SSDs are given, but an array has at most %d",
                         settings->ssds.count, MAX_SSDS);
    int err = check_volume(&settings->base, error);
    for (uint32_t i = 0; i < settings->volume_count && !err; i++)
        err = check_volume(settings->volumes[i], error);
    return err ? err : check_roles(settings, error);
}
