#include "service/notes.h"

#include <stdio.h>
#include <string.h>
#include <time.h>

#include "common/checksum.h"
#include "common/devices/names.h"
#include "common/log.h"
#include "common/units.h"
#include "service/server.h"

enum {
    REFRESH_S = 10
};

static uint64_t wall_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    return (uint64_t)now.tv_sec * NS_PER_S + (uint64_t)now.tv_nsec;
}

static struct state_dir fallback_of(const struct server *server)
{
    struct state_dir fallback = {0};
    memcpy(fallback.path, server->run_dir.path, sizeof(fallback.path));
    return fallback;
}

void notes_open(struct notes *notes, struct server *server, const char *uuid)
{
    struct state_dir fallback = fallback_of(server);
    JSON_SCOPE(usual) = state_load_notes(&server->state, uuid);
    JSON_SCOPE(other) = state_load_notes(&fallback, uuid);
    bool other_is_later = json_u64_at(other, "noted_at_ns") > json_u64_at(usual, "noted_at_ns");

    *notes = (struct notes){.server = server,
                            .lock = PTHREAD_MUTEX_INITIALIZER,
                            .object = json_incref(other_is_later ? other : usual)};
    (void)snprintf(notes->uuid.text, sizeof(notes->uuid.text), "%s", uuid);
}

void notes_close(struct notes *notes)
{
    json_decref(notes->object);
    notes->object = NULL;
}

static void save(struct notes *notes)
{
    const struct state_dir *state = &notes->server->state;
    json_put_u64(notes->object, "noted_at_ns", wall_ns());
    int err = state_save_notes(state, notes->uuid.text, notes->object);
    if (err && !notes->warned)
        log_line(LOG_LEVEL_WARNING,
                 "cannot write to %s: %s; until state-dir= names a writable folder, writes fail if "
                 "the last SSD does, and devices added while serving must be listed by hand",
                 state->path, strerror(-err));
    notes->warned = err;
    if (err) {
        struct state_dir fallback = fallback_of(notes->server);
        (void)state_save_notes(&fallback, notes->uuid.text, notes->object);
    }
}

json_t *notes_joined(struct notes *notes)
{
    LOCK_SCOPE(&notes->lock);
    return json_deep_copy(json_array_at(notes->object, "joined"));
}

bool notes_is_retired(struct notes *notes, const char *path)
{
    LOCK_SCOPE(&notes->lock);
    return json_set_has(json_object_get(notes->object, "retired"), path);
}

bool notes_was_listed(struct notes *notes, const char *path)
{
    LOCK_SCOPE(&notes->lock);
    return json_set_has(json_object_get(notes->object, "listed"),
                        device_name_for_display(path).text);
}

static void move_path(struct notes *notes, const char *path, const char *from, const char *to)
{
    LOCK_SCOPE(&notes->lock);
    json_set_remove(json_array_at(notes->object, from), path);
    json_set_add(json_array_at(notes->object, to), path);
    save(notes);
}

void notes_join(struct notes *notes, const char *path)
{
    move_path(notes, path, "retired", "joined");
}

void notes_retire(struct notes *notes, const char *path)
{
    move_path(notes, path, "joined", "retired");
}

void notes_forget(struct notes *notes, const char *path)
{
    LOCK_SCOPE(&notes->lock);
    json_t *joined = json_array_at(notes->object, "joined");
    json_t *retired = json_array_at(notes->object, "retired");
    if (!json_set_has(joined, path) && !json_set_has(retired, path))
        return;
    json_set_remove(joined, path);
    json_set_remove(retired, path);
    save(notes);
}

bool notes_know_volume(struct notes *notes, const char *name, const char *backend)
{
    json_t *noted;
    size_t i;

    if (!notes->object)
        return false;
    LOCK_SCOPE(&notes->lock);
    json_array_foreach (json_object_get(notes->object, "volumes"), i, noted)
        if (strcmp(json_text_at(noted, "name"), name) == 0)
            return strcmp(json_text_at(noted, "backend"), backend) == 0;
    return false;
}

void notes_record_start(struct server *server)
{
    struct notes *notes = &server->notes;
    if (!server->engine)
        return;

    json_t *listed = json_array();
    for (uint32_t ssd = 0; ssd < server->settings.ssds.count; ssd++)
        json_set_add(listed, device_name_for_display(server->settings.ssds.items[ssd]).text);
    pthread_mutex_lock(&notes->lock);
    json_put_text(notes->object, "array", notes->uuid.text);
    json_put(notes->object, "listed", listed);
    pthread_mutex_unlock(&notes->lock);
    notes_record_volumes(server, NOTE_NOW);
}

struct survey {
    json_t *backends; /* each one's "backend" and "identity", by volume name */
    json_t *volumes;
    uint64_t dirty_volumes;
};

static void survey_volume(void *context, const char *name, bool attached,
                          const struct volume_status *status)
{
    struct survey *survey = context;
    const json_t *known = json_object_get(survey->backends, name);
    json_t *volume = json_object();
    (void)attached;

    json_put_text(volume, "name", name);
    json_put_text(volume, "backend", json_text_at(known, "backend"));
    json_put_text(volume, "identity", json_text_at(known, "identity"));
    json_put_u64(volume, "dirty_bytes", status->dirty_bytes + status->lost_bytes);
    json_array_append_new(survey->volumes, volume);
    survey->dirty_volumes += status->dirty_bytes || status->lost_bytes;
}

/* A volume that is not served now keeps the backend that it last had. */
static json_t *gather_backends(struct server *server)
{
    json_t *backends = json_object();
    json_t *noted;
    size_t i;

    json_array_foreach (json_object_get(server->notes.object, "volumes"), i, noted)
        json_put(backends, json_text_at(noted, "name"), json_copy(noted));
    LOCK_SCOPE(&server->lock);
    for (const struct served_volume *volume = server->volumes; volume; volume = volume->next) {
        json_t *known = json_object_at(backends, volume->name);
        json_put_text(known, "backend", volume->backend_name);
        if (volume->available)
            json_put_text(known, "identity", volume->identity);
    }
    return backends;
}

static void hash_volume(void *context, const char *name, bool attached,
                        const struct volume_status *status)
{
    uint64_t *hash = context;
    uint32_t name_hash = checksum_bytes(attached, name, strlen(name));
    *hash = hash_u64(hash_u64(*hash + name_hash) + status->dirty_bytes + status->lost_bytes);
}

/* A count that merely goes up and down is written only now and then. */
static bool is_worth_saving(const json_t *noted, const struct survey *survey)
{
    return survey->dirty_volumes > json_u64_at(noted, "dirty_volumes") ||
           wall_ns() - json_u64_at(noted, "noted_at_ns") >= REFRESH_S * NS_PER_S;
}

void notes_record_volumes(struct server *server, enum note_occasion occasion)
{
    struct notes *notes = &server->notes;
    bool exact = occasion == NOTE_FINAL;
    uint64_t hash = 1;
    if (!server->engine)
        return;

    LOCK_SCOPE(&notes->lock);
    engine_list_volumes(server->engine, hash_volume, &hash);
    if (hash == notes->recorded_hash && !exact)
        return;

    JSON_SCOPE(backends) = gather_backends(server);
    JSON_SCOPE(volumes) = json_array();
    struct survey survey = {backends, volumes, 0};
    engine_list_volumes(server->engine, survey_volume, &survey);
    if (occasion == NOTE_ROUTINE && !is_worth_saving(notes->object, &survey))
        return;
    json_put(notes->object, "volumes", json_incref(volumes));
    json_put_u64(notes->object, "dirty_volumes", survey.dirty_volumes);
    json_put_bool(notes->object, "exact", exact);
    notes->recorded_hash = hash;
    save(notes);
}
