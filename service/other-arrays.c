#include "service/other-arrays.h"

#include <errno.h>
#include <string.h>

#include "common/devices/names.h"
#include "common/log.h"
#include "common/size.h"
#include "service/backend.h"

/* A remote one is not asked, since a host that is down would hold up the start. */
static const char *find_local_ssd(const json_t *notes, const char *key)
{
    json_t *item;
    size_t i;

    json_array_foreach (json_object_get(notes, key), i, item) {
        const char *path = json_string_value(item);
        struct uuid array;
        if (path && device_name_is_path(path) && array_of_path(path, &array) == 0 &&
            strcmp(uuid_string(&array).text, json_text_at(notes, "array")) == 0)
            return path;
    }
    return NULL;
}

/* Two arrays that have both served a disk must not each keep the other from draining. */
static bool may_refuse(struct server *server, const struct served_volume *volume)
{
    return backend_device(volume) && !backend_device(volume)->read_only &&
           !notes_know_volume(&server->notes, volume->name, volume->backend_name);
}

static const char *find_any_local_ssd(const json_t *notes)
{
    const char *ssd = find_local_ssd(notes, "listed");
    return ssd ? ssd : find_local_ssd(notes, "joined");
}

/* Notes lag behind the clients, so after a crash they may call a dirty volume clean. */
static void warn_of_crash(const struct served_volume *volume, const json_t *notes)
{
    const char *ssd = find_any_local_ssd(notes);
    if (ssd)
        log_line(LOG_LEVEL_WARNING,
                 "the array on %s was not stopped cleanly, and may hold dirty data for %s; unless "
                 "it was drained, serve the disk with that array and run larder drain",
                 ssd, volume->backend_name);
}

/* `noted` is a volume in another array's `notes`. */
static int check_volume(struct server *server, const struct served_volume *volume,
                        const json_t *notes, const json_t *noted, struct error *error)
{
    bool same_disk =
        *volume->identity && strcmp(volume->identity, json_text_at(noted, "identity")) == 0;
    if (!same_disk && strcmp(volume->backend_name, json_text_at(noted, "backend")) != 0)
        return 0;

    uint64_t dirty_bytes = json_u64_at(noted, "dirty_bytes");
    if (!dirty_bytes) {
        if (same_disk)
            warn_of_crash(volume, notes);
        return 0;
    }
    const char *ssd = same_disk && may_refuse(server, volume) ? find_any_local_ssd(notes) : NULL;
    if (ssd)
        return error_set(error, ESTALE,
                         "%s is out of date, as the array on %s last held %s of dirty data for it; "
                         "serve it with that array and run larder drain, or give the data up by "
                         "erasing that array with larder format --force",
                         volume->backend_name, ssd, size_format(dirty_bytes).text);
    log_line(LOG_LEVEL_WARNING,
             "array %s last held %s of dirty data for %s; if that is still the same disk, serve "
             "it with that array and run larder drain",
             json_text_at(notes, "array"), size_format(dirty_bytes).text, volume->backend_name);
    return 0;
}

static int check_array(struct server *server, const struct served_volume *volumes,
                       const json_t *notes, struct error *error)
{
    const char *array = json_text_at(notes, "array");
    struct array_facts facts;
    json_t *noted;
    size_t i;

    if (strcmp(array, server->notes.uuid.text) == 0 ||
        (state_load_facts(&server->state, array, &facts) == 0 && facts_say_abandoned(&facts)))
        return 0;
    json_array_foreach (json_object_get(notes, "volumes"), i, noted) {
        if (!json_u64_at(noted, "dirty_bytes") && json_is_true(json_object_get(notes, "exact")))
            continue;
        for (const struct served_volume *volume = volumes; volume; volume = volume->next) {
            int err = check_volume(server, volume, notes, noted, error);
            if (err)
                return err;
        }
    }
    return 0;
}

int other_arrays_check(struct server *server, const struct served_volume *volumes,
                       struct error *error)
{
    JSON_SCOPE(all) = state_all_notes(&server->state);
    int err = 0;

    for (size_t i = 0; i < json_array_size(all) && !err; i++)
        err = check_array(server, volumes, json_array_get(all, i), error);
    return err;
}
