#include "service/state-dir.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <pwd.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "common/devices/names.h"
#include "common/log.h"
#include "service/host.h"
#include "service/json-io.h"

#define FACTS_SUFFIX ".facts"
#define NOTES_SUFFIX ".notes"

static int open_directory(const struct state_dir *state)
{
    int fd = open(state->path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    return fd < 0 ? -errno : fd;
}

/* Returns -ENOENT also where the directory is out of reach, since nothing can be saved there. */
static int load(const struct state_dir *state, const char *uuid, const char *suffix,
                json_t **object)
{
    int fd = open_directory(state);
    if (fd < 0)
        return fd == -ENOTDIR || fd == -EACCES ? -ENOENT : fd;

    char name[NAME_MAX];
    (void)snprintf(name, sizeof(name), "%.36s%s", uuid, suffix);
    int err = json_file_load(fd, name, object);
    close(fd);
    return err;
}

static int save(const struct state_dir *state, const char *uuid, const char *suffix,
                const json_t *object)
{
    int err = host_make_directories(state->path, 0700);
    int fd = err ? err : open_directory(state);
    if (fd < 0)
        return fd;

    char name[NAME_MAX];
    (void)snprintf(name, sizeof(name), "%.36s%s", uuid, suffix);
    err = json_file_save(fd, name, object);
    close(fd);
    return err;
}

/* JSON's integers are signed, so UINT64_MAX stands there as -1. */
#define FACTS_FORMAT "{s:I, s:I, s:I, s:I, s:I}"

#define TOKENS_KEY "written_tokens"

int state_load_facts(const struct state_dir *state, const char *uuid, struct array_facts *facts)
{
    *facts = (struct array_facts){0};
    JSON_SCOPE(object) = NULL;
    int err = load(state, uuid, FACTS_SUFFIX, &object);
    if (err)
        return err == -ENOENT ? 0 : err;

    json_int_t highest, written, members, abandoned, clean_void;
    if (json_unpack(object, FACTS_FORMAT, "highest_epoch", &highest, "written_epoch", &written,
                    "written_members", &members, "abandoned_epoch", &abandoned, "clean_void_epoch",
                    &clean_void))
        return -EBADMSG;
    *facts = (struct array_facts){.highest_epoch = (uint64_t)highest,
                                  .written_epoch = (uint64_t)written,
                                  .written_members = (uint32_t)members,
                                  .abandoned_epoch = (uint64_t)abandoned,
                                  .clean_void_epoch = (uint64_t)clean_void};

    /* A file without them leaves them unknown. */
    const json_t *tokens = json_object_get(object, TOKENS_KEY);
    for (size_t i = 0; i < MAX_MEMBERS; i++)
        facts->written_tokens[i] = (uint64_t)json_integer_value(json_array_get(tokens, i));
    return 0;
}

int state_save_facts(const struct state_dir *state, const char *uuid,
                     const struct array_facts *facts)
{
    JSON_SCOPE(object) = json_pack(FACTS_FORMAT, "highest_epoch", (json_int_t)facts->highest_epoch,
                                   "written_epoch", (json_int_t)facts->written_epoch,
                                   "written_members", (json_int_t)facts->written_members,
                                   "abandoned_epoch", (json_int_t)facts->abandoned_epoch,
                                   "clean_void_epoch", (json_int_t)facts->clean_void_epoch);
    json_t *tokens = json_array();
    int failed = json_object_set_new(object, TOKENS_KEY, tokens);

    for (size_t i = 0; i < MAX_MEMBERS && !failed; i++)
        failed = json_array_append_new(tokens, json_integer((json_int_t)facts->written_tokens[i]));
    return failed ? -ENOMEM : save(state, uuid, FACTS_SUFFIX, object);
}

static int store_load(struct facts_store *store, const struct uuid *array,
                      struct array_facts *facts)
{
    return state_load_facts((struct state_dir *)store, uuid_string(array).text, facts);
}

static int store_save(struct facts_store *store, const struct uuid *array,
                      const struct array_facts *facts)
{
    return state_save_facts((struct state_dir *)store, uuid_string(array).text, facts);
}

static const char *home_directory(void)
{
    const char *home = getenv("HOME");
    if (home && *home == '/')
        return home;
    const struct passwd *user = getpwuid(geteuid());
    return user ? user->pw_dir : "/nonexistent";
}

void state_dir_init(struct state_dir *state, const struct settings *settings)
{
    const char *state_home = getenv("XDG_STATE_HOME");

    state->facts = (struct facts_store){.load = store_load, .save = store_save};
    if (settings->state_dir)
        (void)snprintf(state->path, PATH_MAX, "%s", settings->state_dir);
    else if (geteuid() == 0)
        (void)snprintf(state->path, PATH_MAX, "/var/lib/larder");
    else if (state_home && *state_home == '/')
        (void)snprintf(state->path, PATH_MAX, "%s/larder", state_home);
    else
        (void)snprintf(state->path, PATH_MAX, "%s/.local/state/larder", home_directory());
}

json_t *state_load_notes(const struct state_dir *state, const char *uuid)
{
    json_t *notes;
    int err = load(state, uuid, NOTES_SUFFIX, &notes);
    if (err && err != -ENOENT)
        log_line(LOG_LEVEL_DEBUG, "ignoring %s/%.36s" NOTES_SUFFIX ": %s", state->path, uuid,
                 strerror(-err));
    return err ? json_object() : notes;
}

int state_save_notes(const struct state_dir *state, const char *uuid, const json_t *notes)
{
    return save(state, uuid, NOTES_SUFFIX, notes);
}

json_t *state_all_notes(const struct state_dir *state)
{
    const size_t uuid_length = sizeof(struct uuid_string) - 1;
    json_t *all = json_array();
    DIR *directory = opendir(state->path);

    for (struct dirent *entry; directory && (entry = readdir(directory));) {
        const char *name = entry->d_name;
        if (strlen(name) < uuid_length || strcmp(name + uuid_length, NOTES_SUFFIX) != 0)
            continue;
        JSON_SCOPE(notes) = state_load_notes(state, name);
        if (strncmp(json_text_at(notes, "array"), name, uuid_length) == 0)
            json_array_append(all, notes);
    }
    if (directory)
        closedir(directory);
    return all;
}

const char *state_backend_name(const struct volume_settings *volume)
{
    return volume->members.count ? volume->members.items[0] : volume->backend;
}

static bool had_an_ssd(const json_t *notes, const struct settings *settings)
{
    for (uint32_t i = 0; i < settings->ssds.count; i++) {
        struct device_name name = device_name_for_display(settings->ssds.items[i]);
        if (json_set_has(json_object_get(notes, "listed"), name.text) ||
            json_set_has(json_object_get(notes, "joined"), name.text))
            return true;
    }
    return false;
}

/* Over a stock plugin the settings name no backend, and then the volume's name must do. */
static bool served_a_backend(const json_t *notes, const struct settings *settings)
{
    size_t i;
    json_t *noted;
    json_array_foreach (json_object_get(notes, "volumes"), i, noted) {
        const struct volume_settings *volume =
            settings_volume(settings, json_text_at(noted, "name"));
        if (!volume)
            continue;
        const char *backend = state_backend_name(volume);
        JSON_SCOPE(name) = backend ? json_text(device_name_for_display(backend).text) : NULL;
        if (backend ? json_equal(name, json_object_get(noted, "backend")) : !settings->volume_count)
            return true;
    }
    return false;
}

json_t *state_find_notes(const struct state_dir *state, const struct settings *settings)
{
    JSON_SCOPE(all) = settings->ssds.count ? state_all_notes(state) : NULL;
    json_t *latest = NULL;
    json_t *notes;
    size_t i;

    json_array_foreach (all, i, notes)
        if (had_an_ssd(notes, settings) && served_a_backend(notes, settings) &&
            json_u64_at(notes, "noted_at_ns") >= json_u64_at(latest, "noted_at_ns"))
            latest = notes;
    return json_incref(latest);
}

int array_of_path(const char *path, struct uuid *array)
{
    struct device *device;
    int err = device_open(path, DEVICE_READ_ONLY | DEVICE_REDUNDANT, &device, NULL);
    if (err)
        return err;

    struct member_label label;
    err = array_read_label(device, &label, NULL);
    device_close(device);
    if (!err)
        *array = label.array;
    return err;
}
