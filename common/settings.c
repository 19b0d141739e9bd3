#include "common/settings.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/setting-types.h"
#include "common/words.h"

#define VOLUME_PREFIX "volume."

enum {
    DEFAULT_BACKEND_TIMEOUT_MS = 30000,
    KEY_BYTES = VOLUME_NAME_BYTES + 64,
};

/* A value that has been read but not yet stored. */
struct value {
    uint64_t plain; /* room and alignment for every plain type */
    char *text;
};

static uint64_t bit_of(const struct setting *setting)
{
    return UINT64_C(1) << (setting - setting_table);
}

static void *field_of(const struct settings *settings, const struct volume_settings *volume,
                      const struct setting *setting)
{
    const void *owner = setting->flags & SETTING_PER_VOLUME ? (const void *)volume : settings;
    return (char *)owner + setting->offset;
}

void settings_init(struct settings *settings)
{
    *settings = (struct settings){
        .base.options = default_volume_options,
        .cache = default_cache_options,
        .backend_timeout_ms = DEFAULT_BACKEND_TIMEOUT_MS,
        .fault_seed = 1,
    };
}

static void free_values(struct settings *settings, struct volume_settings *volume)
{
    for (const struct setting *row = setting_table; row < setting_table + setting_count; row++) {
        if (volume != &settings->base && !(row->flags & SETTING_PER_VOLUME))
            continue;
        if (row->type->storage == STORED_STRING)
            free(*(char **)field_of(settings, volume, row));
        else if (row->type->storage == STORED_LIST)
            string_list_free(field_of(settings, volume, row));
    }
}

void settings_free(struct settings *settings)
{
    for (uint32_t i = 0; i < settings->volume_count; i++) {
        free_values(settings, settings->volumes[i]);
        free(settings->volumes[i]);
    }
    free(settings->volumes);
    free_values(settings, &settings->base);
    free(settings->directory);
    settings_init(settings);
}

int settings_begin_source(struct settings *settings, const char *directory)
{
    char *absolute = NULL;
    int err = directory ? type_directory.resolve(directory, NULL, &absolute) : 0;
    if (err)
        return err;
    free(settings->directory);
    settings->directory = absolute;
    settings->base.given_by_source = 0;
    for (uint32_t i = 0; i < settings->volume_count; i++)
        settings->volumes[i]->given_by_source = 0;
    return 0;
}

/* Keys */

/* KEY of volume.NAME.KEY, or else the whole key. NAME may have dots in it. */
static const char *last_part(const char *key)
{
    size_t prefix = strlen(VOLUME_PREFIX);
    const char *dot = strncasecmp(key, VOLUME_PREFIX, prefix) ? NULL : strrchr(key + prefix, '.');
    return dot ? dot + 1 : key;
}

/* NAME of volume.NAME.KEY, or "". */
static int volume_part(const char *key, char name[KEY_BYTES], struct error *error)
{
    name[0] = '\0';
    if (last_part(key) == key)
        return 0;
    const char *start = key + strlen(VOLUME_PREFIX);
    (void)snprintf(name, KEY_BYTES, "%.*s", (int)(last_part(key) - 1 - start), start);
    return volume_name_check(name, error);
}

const struct setting *setting_find(const char *key)
{
    key = last_part(key);
    for (size_t i = 0; i < setting_count && *key != '-'; i++)
        if (same_word(key, setting_table[i].key))
            return &setting_table[i];
    return NULL;
}

int setting_unknown(const char *key, struct error *error)
{
    const char *dot = strrchr(key, '.');
    struct nearest_word nearest = {.typed = dot ? dot + 1 : key};
    for (size_t i = 0; i < setting_count; i++)
        nearest_word_offer(&nearest, setting_table[i].key);
    if (dot && last_part(key) == key)
        return error_set(error, EINVAL,
                         "unknown key \"%.200s\"; a volume's keys look like volume.NAME.%s", key,
                         nearest.word);
    return error_set(error, EINVAL, "unknown key \"%.200s\"; the nearest known key is \"%s\"",
                     nearest.typed, nearest.word);
}

bool settings_given(const struct settings *settings, const char *key)
{
    const struct setting *setting = setting_find(key);
    return setting && settings->base.given & bit_of(setting);
}

bool settings_would_replace(const struct settings *settings, const char *key)
{
    const struct setting *setting = setting_find(key);
    char name[KEY_BYTES];
    if (!setting || setting->type->storage == STORED_LIST || volume_part(key, name, NULL))
        return false;
    const struct volume_settings *volume = settings_volume(settings, name);
    return volume && volume->given_by_source & bit_of(setting);
}

/* Volumes */

struct volume_settings *settings_volume(const struct settings *settings, const char *name)
{
    if (!*name)
        return (struct volume_settings *)&settings->base;
    /* Backwards, because a volume's keys come together. */
    for (uint32_t i = settings->volume_count; i-- > 0;)
        if (strcmp(settings->volumes[i]->name, name) == 0)
            return settings->volumes[i];
    return NULL;
}

static int add_volume(struct settings *settings, const char *name, struct volume_settings **volume)
{
    if (settings->volume_count >= MAX_VOLUMES)
        return -E2BIG;
    struct volume_settings **volumes = reallocarray(settings->volumes, settings->volume_count + 1,
                                                    sizeof(struct volume_settings *));
    if (!volumes)
        return -ENOMEM;
    settings->volumes = volumes;
    *volume = calloc(1, sizeof(**volume));
    if (!*volume)
        return -ENOMEM;
    memcpy((*volume)->name, name, strnlen(name, VOLUME_NAME_BYTES - 1));
    (*volume)->options = settings->base.options;
    volumes[settings->volume_count++] = *volume;
    return 0;
}

void settings_remove_volume(struct settings *settings, const char *name)
{
    struct volume_settings *volume = settings_volume(settings, name);
    if (volume == &settings->base) {
        free(volume->backend);
        volume->backend = NULL;
        string_list_free(&volume->members);
        return;
    }
    uint32_t kept = 0;
    for (uint32_t i = 0; i < settings->volume_count; i++)
        if (settings->volumes[i] != volume)
            settings->volumes[kept++] = settings->volumes[i];
    settings->volume_count = kept;
    if (volume)
        free_values(settings, volume);
    free(volume);
}

/* Setting */

static int read_value(const struct settings *settings, const struct setting *setting,
                      const char *key, const char *text, struct value *value, struct error *error)
{
    const struct setting_type *type = setting->type;
    if (!*text)
        return error_set(error, EINVAL, "%s has no value; expected %s", key, type->expected);

    int err = type->storage == STORED_PLAIN
                  ? type->parse(type, text, &value->plain)
                  : type->resolve(text, settings->directory, &value->text);
    if (err == -EINVAL)
        return error_set(error, EINVAL, "%s=%.200s is not valid; expected %s", key, text,
                         type->expected);
    if (err == -ERANGE)
        return error_set(error, ERANGE, "%s=%.200s is too large; expected %s", key, text,
                         type->expected);
    return err ? error_set(error, -err, "%s=%.200s: %s", key, text, strerror(-err)) : 0;
}

static void store_plain(struct settings *settings, struct volume_settings *volume,
                        const struct setting *setting, const struct value *value)
{
    size_t size_bytes = setting->type->size_bytes;
    memcpy(field_of(settings, volume, setting), &value->plain, size_bytes);
    if (volume != &settings->base || !(setting->flags & SETTING_INHERITED))
        return;
    for (uint32_t i = 0; i < settings->volume_count; i++)
        if (!(settings->volumes[i]->given & bit_of(setting)))
            memcpy(field_of(settings, settings->volumes[i], setting), &value->plain, size_bytes);
}

static int store_item(struct settings *settings, struct string_list *list, const char *text)
{
    int err = string_list_add(list, text);
    if (err || list != &settings->ssds)
        return err;
    err = string_list_add(&settings->domains, "");
    if (err)
        string_list_remove(list, list->count - 1);
    return err;
}

/* Leaves in `value` whatever is to be freed. */
static int store(struct settings *settings, struct volume_settings *volume,
                 const struct setting *setting, struct value *value)
{
    void *field = field_of(settings, volume, setting);
    if (setting->type->storage == STORED_PLAIN) {
        store_plain(settings, volume, setting, value);
        return 0;
    }
    if (field == &settings->domains)
        field = &settings->domains.items[settings->domains.count - 1];
    else if (setting->type->storage == STORED_LIST)
        return store_item(settings, field, value->text);

    char *old = *(char **)field;
    *(char **)field = value->text;
    value->text = old;
    return 0;
}

/* `volume` is NULL if the key would make it. */
static int check_place(const struct settings *settings, const struct volume_settings *volume,
                       const struct setting *setting, const char *key, struct error *error)
{
    if (volume != &settings->base && !(setting->flags & SETTING_PER_VOLUME))
        return error_set(error, EINVAL,
                         "%s applies to the whole server and not to one volume; give it as a "
                         "global key",
                         setting->key);
    if (volume && setting->flags & SETTING_ONCE && volume->given_by_source & bit_of(setting))
        return error_set(error, EINVAL, "%s is given twice; keep one%s", key,
                         setting->flags & SETTING_PER_VOLUME
                             ? ", or give each disk a volume of its own with volume.NAME.backend="
                             : "");
    if (setting->type == &type_domains && settings->ssds.count == 0)
        return error_set(error, EINVAL, "domain labels the SSD before it; put it after an ssd=");
    return 0;
}

int settings_set(struct settings *settings, const char *key, const char *text, struct error *error)
{
    const struct setting *setting = setting_find(key);
    if (!setting)
        return setting_unknown(key, error);
    char name[KEY_BYTES];
    int err = volume_part(key, name, error);
    if (err)
        return err;

    struct volume_settings *volume = settings_volume(settings, name);
    struct value value = {0};
    err = check_place(settings, volume, setting, key, error);
    if (!err)
        err = read_value(settings, setting, key, text, &value, error);
    if (err)
        return err;

    if (!volume)
        err = add_volume(settings, name, &volume);
    if (!err)
        err = store(settings, volume, setting, &value);
    free(value.text);
    if (err == -E2BIG)
        return error_set(error, E2BIG, "volume \"%s\" is one too many; an array takes %d", name,
                         MAX_VOLUMES);
    if (err)
        return error_set(error, -err, "%s: %s", key, strerror(-err));
    volume->given |= bit_of(setting);
    volume->given_by_source |= bit_of(setting);
    return 0;
}

int settings_assign(struct settings *settings, const char *assignment, struct error *error)
{
    const char *equals = strchr(assignment, '=');
    if (!equals || equals == assignment)
        return error_set(error, EINVAL, "\"%.200s\" is not KEY=VALUE", assignment);
    char *key = strndup(assignment, (size_t)(equals - assignment));
    if (!key)
        return error_set(error, ENOMEM, "out of memory");
    int err = settings_set(settings, key, equals + 1, error);
    free(key);
    return err;
}

int settings_change(struct settings *settings, const char *key, const char *text,
                    struct error *error)
{
    const struct setting *setting = setting_find(key);
    if (!setting)
        return setting_unknown(key, error);
    if (!(setting->flags & SETTING_LIVE))
        return error_set(error, EPERM,
                         "%s cannot change while serving; restart the server with the new value",
                         setting->key);
    char name[KEY_BYTES];
    int err = volume_part(key, name, error);
    if (err)
        return err;
    if (!settings_volume(settings, name))
        return error_set(error, ENOENT, "there is no volume \"%s\"; see larder volume list", name);
    return settings_set(settings, key, text, error);
}

/* Printing */

struct walk {
    const struct settings *settings;
    setting_visitor *visit;
    void *context;
};

static int visit_list(const struct walk *walk, const struct setting *setting, const char *key,
                      const struct string_list *list)
{
    const struct string_list *domains = &walk->settings->domains;
    int result = 0;
    for (uint32_t i = 0; i < list->count && !result && list != domains; i++) {
        result = walk->visit(walk->context, setting, key, list->items[i]);
        if (!result && list == &walk->settings->ssds && i < domains->count && *domains->items[i])
            result =
                walk->visit(walk->context, setting_find("domain"), "domain", domains->items[i]);
    }
    return result;
}

static int visit_key(const struct walk *walk, const struct volume_settings *volume,
                     const struct setting *setting)
{
    char key[KEY_BYTES];
    if (*volume->name)
        (void)snprintf(key, sizeof(key), VOLUME_PREFIX "%s.%s", volume->name, setting->key);
    else
        (void)snprintf(key, sizeof(key), "%s", setting->key);

    const struct setting_type *type = setting->type;
    const void *field = field_of(walk->settings, volume, setting);
    if (type->storage == STORED_PLAIN)
        return walk->visit(walk->context, setting, key, type->print(type, field).text);
    if (type->storage == STORED_LIST)
        return visit_list(walk, setting, key, field);
    const char *text = *(const char *const *)field;
    return text ? walk->visit(walk->context, setting, key, text) : 0;
}

static int visit_volume(const struct walk *walk, const struct volume_settings *volume,
                        uint64_t rows)
{
    int result = 0;
    for (size_t i = 0; i < setting_count && !result; i++)
        if (rows & bit_of(&setting_table[i]))
            result = visit_key(walk, volume, &setting_table[i]);
    return result;
}

int settings_visit(const struct settings *settings, enum settings_selection selection,
                   setting_visitor *visit, void *context)
{
    struct walk walk = {settings, visit, context};
    int result = visit_volume(&walk, &settings->base,
                              selection == SETTINGS_GIVEN ? settings->base.given : UINT64_MAX);
    for (uint32_t i = 0; i < settings->volume_count && !result; i++)
        result = visit_volume(&walk, settings->volumes[i], settings->volumes[i]->given);
    return result;
}

static int copy_key(void *copy, const struct setting *setting, const char *key, const char *value)
{
    (void)setting;
    return settings_set(copy, key, value, NULL);
}

int settings_copy(struct settings *copy, const struct settings *settings)
{
    settings_init(copy);
    int err = settings_visit(settings, SETTINGS_GIVEN, copy_key, copy);
    if (!err)
        err = settings_begin_source(copy, settings->directory);
    if (err)
        settings_free(copy);
    return err;
}
