#include "service/changes.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "common/log.h"
#include "service/json-io.h"
#include "service/server.h"

#define CHANGES_NAME "changes"
#define VOLUME_PREFIX "volume."

enum {
    KEY_BYTES = VOLUME_NAME_BYTES + 64
};

static int note_given(void *given, const struct setting *setting, const char *key,
                      const char *value)
{
    if (setting->flags & SETTING_LIVE)
        json_put_text(given, key, value);
    return 0;
}

/* The key as settings_visit() spells it. */
static void plain_key(const char *key, char plain[KEY_BYTES])
{
    const char *last = strrchr(key, '.');
    const char *name = strchr(key, '.');
    const char *row = setting_find(key)->key;

    if (name == last)
        (void)snprintf(plain, KEY_BYTES, "%s", row);
    else
        (void)snprintf(plain, KEY_BYTES, VOLUME_PREFIX "%.*s.%s", (int)(last - name - 1), name + 1,
                       row);
}

void changes_set(struct server *server, const char *key, const char *value)
{
    char plain[KEY_BYTES];
    plain_key(key, plain);
    json_put(json_object_at(server->changes, "set"), plain,
             json_pack("{s:s, s:s}", "value", value, "given", json_text_at(server->given, plain)));
}

void changes_add_volume(struct server *server, const char *name, json_t *assignments)
{
    json_put(json_object_at(server->changes, "added"), name, json_incref(assignments));
}

void changes_remove_volume(struct server *server, const char *name)
{
    for (size_t i = 0; *name && i < setting_count; i++) {
        char key[KEY_BYTES];
        (void)snprintf(key, sizeof(key), VOLUME_PREFIX "%s.%s", name, setting_table[i].key);
        json_object_del(json_object_at(server->changes, "set"), key);
    }
    if (json_object_del(json_object_at(server->changes, "added"), name))
        json_set_add(json_array_at(server->changes, "removed"), name);
}

bool changes_added_volume(const struct server *server, const char *name)
{
    return json_object_get(json_object_get(server->changes, "added"), name);
}

json_t *changes_spares(struct server *server)
{
    return json_object_at(server->changes, "spares");
}

json_t *changes_key_files(struct server *server)
{
    return json_array_at(server->changes, "key_files");
}

int changes_save(struct server *server, struct error *error)
{
    int err = json_file_save(server->run_dir.fd, CHANGES_NAME, server->changes);
    if (err)
        return error_set(error, -err, "cannot record the change in %s: %s; make room there",
                         server->run_dir.path, strerror(-err));
    return 0;
}

void changes_discard(struct server *server)
{
    unlinkat(server->run_dir.fd, CHANGES_NAME, 0);
}

static void restore_volume(struct server *server, const char *name, json_t *assignments)
{
    struct error error;
    json_t *assignment;
    size_t i;

    if (settings_volume(&server->settings, name) || !stack_has(&server->stack, LAYER_PLUGIN))
        return;
    json_array_foreach (assignments, i, assignment) {
        const char *text = json_string_value(assignment);
        if (settings_assign(&server->settings, text ? text : "", &error)) {
            log_line(LOG_LEVEL_WARNING, "volume \"%s\" is not added again: %s", name, error.text);
            settings_remove_volume(&server->settings, name);
            return;
        }
    }
    changes_add_volume(server, name, assignments);
}

static void restore_setting(struct server *server, const char *key, const json_t *change)
{
    const char *value = json_text_at(change, "value");
    if (strcmp(json_text_at(change, "given"), json_text_at(server->given, key)) != 0 ||
        settings_change(&server->settings, key, value, NULL))
        return;
    changes_set(server, key, value);
    log_line(LOG_LEVEL_INFO, "%s=%s stays in force from before the restart", key, value);
}

static void restore(struct server *server, json_t *old)
{
    const char *key;
    json_t *value;
    size_t i;

    server->resumed = true;
    json_array_foreach (json_object_get(old, "removed"), i, value) {
        const char *name = json_string_value(value);
        if (!name)
            continue;
        settings_remove_volume(&server->settings, name);
        changes_remove_volume(server, name);
    }
    json_object_foreach (json_object_get(old, "added"), key, value)
        restore_volume(server, key, value);
    json_object_foreach (json_object_get(old, "set"), key, value)
        restore_setting(server, key, value);
    json_object_update(changes_spares(server), json_object_get(old, "spares"));
    json_array_extend(changes_key_files(server), json_object_get(old, "key_files"));
}

static bool is_of_this_boot(const struct server *server, const json_t *changes)
{
    return strcmp(json_text_at(changes, "boot"), uuid_string(&server->owner.boot).text) == 0;
}

/* Gives NULL unless the file is from this boot. */
static json_t *load(struct server *server)
{
    JSON_SCOPE(old) = NULL;
    int err = json_file_load(server->run_dir.fd, CHANGES_NAME, &old);
    if (err && err != -ENOENT)
        log_line(LOG_LEVEL_WARNING, "ignoring %s/" CHANGES_NAME ": %s", server->run_dir.path,
                 strerror(-err));
    return is_of_this_boot(server, old) ? json_incref(old) : NULL;
}

bool changes_were_left_by(const struct server *server, const char *array)
{
    JSON_SCOPE(old) = NULL;
    const char *path = server->settings.run_dir;
    int fd = path ? open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC) : -1;
    if (fd < 0)
        return false;
    (void)json_file_load(fd, CHANGES_NAME, &old);
    close(fd);
    return is_of_this_boot(server, old) && strcmp(json_text_at(old, "array"), array) == 0;
}

void changes_restore(struct server *server)
{
    struct uuid_string boot = uuid_string(&server->owner.boot);
    const char *array = server->notes.uuid.text;

    server->given = json_object();
    settings_visit(&server->settings, SETTINGS_GIVEN, note_given, server->given);
    server->changes = json_pack("{s:s, s:s}", "boot", boot.text, "array", array);

    JSON_SCOPE(found) = load(server);
    if (!found)
        changes_discard(server);
    int err =
        run_dir_hand_over(&server->run_dir, CHANGES_NAME, json_text_at(found, "array"), array);
    if (err)
        log_line(LOG_LEVEL_WARNING, "cannot move %s/" CHANGES_NAME ": %s", server->run_dir.path,
                 strerror(-err));

    /* The hand-over may have put another file in its place. */
    JSON_SCOPE(old) = load(server);
    if (old && strcmp(json_text_at(old, "array"), array) == 0)
        restore(server, old);
}
