#include "service/abandon.h"

#include <errno.h>
#include <string.h>

#include "common/devices/names.h"
#include "common/units.h"
#include "service/json.h"
#include "service/run-dir.h"
#include "service/state-dir.h"

static int check_gone(const char *path, const char *array, struct error *error)
{
    struct uuid found;
    if (array_of_path(path, &found) || strcmp(uuid_string(&found).text, array) != 0)
        return 0;
    return error_set(
        error, EEXIST,
        "%s is an SSD of the array and can still be read; serve with it and run larder "
        "drain, or detach it if it is of no use",
        device_name_for_display(path).text);
}

static int check_all_gone(const struct settings *settings, const json_t *notes, struct error *error)
{
    const char *array = json_text_at(notes, "array");
    const json_t *joined = json_object_get(notes, "joined");
    int err = settings->log ? check_gone(settings->log, array, error) : 0;

    for (uint32_t i = 0; i < settings->ssds.count && !err; i++)
        err = check_gone(settings->ssds.items[i], array, error);
    for (uint32_t i = 0; i < settings->spares.count && !err; i++)
        err = check_gone(settings->spares.items[i], array, error);
    for (size_t i = 0; i < json_array_size(joined) && !err; i++)
        if (json_is_string(json_array_get(joined, i)))
            err = check_gone(json_string_value(json_array_get(joined, i)), array, error);
    return err;
}

static int check_stopped(const struct settings *settings, const char *array, struct error *error)
{
    char default_path[PATH_MAX];
    run_dir_default(settings, array, default_path);
    const char *path = settings->run_dir ? settings->run_dir : default_path;
    if (!run_dir_is_held(path))
        return 0;
    return error_set(error, EBUSY,
                     "a server is running in %s; use larder lost --accept there, or stop it first",
                     path);
}

static json_t *describe(const json_t *notes, const struct array_facts *facts)
{
    json_t *report = json_object();
    json_put_text(report, "array", json_text_at(notes, "array"));
    json_put_u64(report, "noted_at", json_u64_at(notes, "noted_at_ns") / NS_PER_S);
    json_put_bool(report, "exact", json_is_true(json_object_get(notes, "exact")));
    json_put_bool(report, "abandoned", facts_say_abandoned(facts));
    json_put(report, "volumes", json_incref(json_object_get(notes, "volumes")));
    return report;
}

int abandon_array(const struct settings *settings, bool commit, json_t **report,
                  struct error *error)
{
    struct state_dir state;
    state_dir_init(&state, settings);
    JSON_SCOPE(notes) = state_find_notes(&state, settings);
    if (!notes)
        return error_set(error, ENOENT,
                         "%s knows no array with these SSDs and backends; check state-dir=, or "
                         "serve the backend as it is by leaving out ssd=",
                         state.path);

    const char *array = json_text_at(notes, "array");
    int err = check_stopped(settings, array, error);
    if (!err)
        err = check_all_gone(settings, notes, error);
    if (err)
        return err;

    struct array_facts facts;
    err = state_load_facts(&state, array, &facts);
    if (!err && commit) {
        facts.abandoned_epoch = UINT64_MAX;
        err = state_save_facts(&state, array, &facts);
    }
    if (err)
        return error_set(error, -err, "cannot use the facts of array %s in %s: %s", array,
                         state.path, strerror(-err));
    *report = describe(notes, &facts);
    return 0;
}
