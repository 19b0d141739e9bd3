#include "service/array.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "common/devices/names.h"
#include "common/log.h"
#include "common/units.h"
#include "service/changes.h"
#include "service/host.h"
#include "service/server.h"

#define WIPE_IT "if that is of no value, erase it first with wipefs --all and dd"

/* Makes a held device a member if its label says that it is one. Returns -EXDEV if it belongs to
 * another array. */
static int admit(struct server *server, struct array_search *search, struct held_device *held,
                 struct error *error)
{
    struct member_label label;
    int err = array_read_label(held->device, &label, error);
    if (err)
        return err;

    struct uuid_string array = uuid_string(&label.array);
    if (*search->array.text && strcmp(array.text, search->array.text) != 0)
        return error_set(
            error, EXDEV,
            "%s belongs to another array (%s) than %s (%s); list the SSDs of one array",
            held->device->path, array.text,
            search->labelled ? search->witness : "the other devices", search->array.text);
    if (!search->labelled)
        (void)snprintf(search->witness, sizeof(search->witness), "%s", held->device->path);
    search->labelled = true;
    search->uuid = label.array;
    search->array = array;

    pthread_mutex_lock(&server->lock);
    held->role = strcmp(label.name, "log") == 0 ? ROLE_LOG : ROLE_SSD;
    pthread_mutex_unlock(&server->lock);
    err = inventory_name(server, held, label.name);
    return err ? error_set(error, -err, "out of memory") : 0;
}

static int open_member(struct server *server, struct array_search *search, const char *path,
                       struct error *error)
{
    struct held_device *held;
    int err = inventory_open(server, path, ROLE_SSD, false, &held, error);
    if (err)
        return err;
    err = admit(server, search, held, error);
    if (err)
        inventory_close(server, held);
    return err;
}

/* Opens the listed SSDs that `notes` call retired, or the others. A restart still lists a retired
 * one, which may have another use by now. */
static int open_listed(struct server *server, struct array_search *search, const json_t *notes,
                       bool retired, struct error *error)
{
    const struct string_list *ssds = &server->settings.ssds;

    for (uint32_t i = 0; i < ssds->count; i++) {
        if (json_set_has(json_object_get(notes, "retired"), ssds->items[i]) != retired)
            continue;
        search->codes[i] = open_member(server, search, ssds->items[i], &search->problems[i]);
        bool notes_apply =
            !search->labelled || strcmp(search->array.text, json_text_at(notes, "array")) == 0;
        if (inventory_is_mistake(search->codes[i]) && !(retired && notes_apply)) {
            *error = search->problems[i];
            return search->codes[i];
        }
    }
    return 0;
}

/* Whether this start follows a crash of the noted array, which lives on in an SSD that joined. */
static bool resumes(const struct server *server, const json_t *notes)
{
    const char *array = json_text_at(notes, "array");
    struct uuid found;
    json_t *path;
    size_t i;

    if (!changes_were_left_by(server, array))
        return false;
    json_array_foreach (json_object_get(notes, "joined"), i, path)
        if (json_is_string(path) && array_of_path(json_string_value(path), &found) == 0 &&
            strcmp(uuid_string(&found).text, array) == 0)
            return true;
    return false;
}

static void assume_noted_array(struct array_search *search, const json_t *notes)
{
    (void)snprintf(search->array.text, sizeof(search->array.text), "%s",
                   json_text_at(notes, "array"));
}

int array_identify(struct server *server, struct array_search *search, struct error *error)
{
    JSON_SCOPE(notes) = state_find_notes(&server->state, &server->settings);
    int err = open_listed(server, search, notes, false, error);
    if (err)
        return err;
    if (!search->labelled && resumes(server, notes))
        assume_noted_array(search, notes);
    err = open_listed(server, search, notes, true, error);
    if (err || search->labelled)
        return err;

    if (!notes) {
        *error = search->problems[0];
        return search->codes[0];
    }
    assume_noted_array(search, notes);
    return 0;
}

/* The consent to overwrite a device covers only what it held at the time. */
static int check_unchanged(const struct held_device *held, const json_t *vetted,
                           struct error *error)
{
    uint32_t checksum;
    int err = inventory_checksum(held, &checksum, error);
    if (err || checksum == json_integer_value(vetted))
        return err;
    log_line(LOG_LEVEL_WARNING, "%s has changed since it was added, so it is no longer a spare",
             held->device->path);
    return error_set(error, ENOTEMPTY, "%s has changed", held->device->path);
}

/* Opens a device that is a member if it bears the label, and is to be overwritten otherwise.
 * `vetted` is its checksum from when a command accepted it, or NULL. */
static int open_reserve(struct server *server, struct array_search *search, const char *path,
                        enum role role, const json_t *vetted, struct error *error)
{
    struct held_device *held;
    int err = inventory_open(server, path, role, false, &held, error);
    if (err)
        return err;

    err = admit(server, search, held, error);
    bool unlabelled = err == -ENODATA || (vetted && (err == -EXDEV || err == -EBADMSG));
    if (unlabelled)
        err = vetted ? check_unchanged(held, vetted, error)
                     : inventory_check_blank(held, WIPE_IT, error);
    if (unlabelled && !err && role == ROLE_LOG && inventory_name(server, held, "log"))
        err = error_set(error, ENOMEM, "out of memory");
    if (err)
        inventory_close(server, held);
    return err;
}

static int open_listed_reserve(struct server *server, struct array_search *search, const char *path,
                               enum role role, struct error *error)
{
    /* A device that a command took out must not come back in merely because of a crash. */
    if (server->resumed && notes_is_retired(&server->notes, path))
        return 0;

    int err = open_reserve(server, search, path, role, NULL, error);
    if (!err)
        notes_forget(&server->notes, path);
    if (!err || inventory_is_mistake(err) || err == -ENOTEMPTY)
        return err;
    if (role == ROLE_LOG)
        search->log_problem = *error;
    else if (search->labelled)
        log_line(LOG_LEVEL_WARNING, "going on without a spare: %s", error->text);
    return 0;
}

/* These paths may since have come to mean other disks, so no trouble with them is an error. */
static void open_remembered(struct server *server, struct array_search *search)
{
    JSON_SCOPE(joined) = notes_joined(&server->notes);
    const char *spare;
    json_t *checksum;
    json_t *path;
    size_t i;

    json_object_foreach (changes_spares(server), spare, checksum)
        (void)open_reserve(server, search, spare, ROLE_SPARE, checksum, NULL);
    json_array_foreach (joined, i, path)
        if (json_is_string(path))
            (void)open_member(server, search, json_string_value(path), NULL);
}

static int refuse_unless_abandoned(struct server *server, const struct array_search *search,
                                   struct error *error)
{
    struct array_facts facts;
    if (state_load_facts(&server->state, search->array.text, &facts) ||
        !facts_say_abandoned(&facts))
        return error_set(error, -search->codes[0],
                         "%s; if the SSDs that cached this backend are gone for good, run larder "
                         "abandon with the same settings",
                         search->problems[0].text);
    log_event(LOG_LEVEL_WARNING, "passing-through",
              "array %s has no SSD left, so requests pass through to the backend; to cache again, "
              "make a new array with larder format and restart",
              search->array.text);
    return 0;
}

int array_gather(struct server *server, struct array_search *search, struct error *error)
{
    const struct settings *settings = &server->settings;
    int err =
        settings->log ? open_listed_reserve(server, search, settings->log, ROLE_LOG, error) : 0;

    for (uint32_t i = 0; i < settings->spares.count && !err; i++)
        err = open_listed_reserve(server, search, settings->spares.items[i], ROLE_SPARE, error);
    if (err)
        return err;
    open_remembered(server, search);
    return search->labelled ? 0 : refuse_unless_abandoned(server, search, error);
}

static int open_with_key(struct server *server, struct engine_setup *setup, const char *key_file,
                         struct error *error)
{
    struct user_key *key = NULL;
    int err = key_file ? user_key_load(key_file, &key, error) : 0;
    if (err)
        return err;

    struct engine *engine;
    setup->array.key = key;
    err = engine_open(setup, &engine, error);
    if (key)
        user_key_free(key);
    if (!err)
        server->engine = engine;
    return err;
}

static int open_engine(struct server *server, const struct array_search *search,
                       struct error *error)
{
    const struct settings *settings = &server->settings;
    struct device *ssds[2 * MAX_MEMBERS];
    struct engine_setup setup = {
        .array = {.runtime = runtime_system(),
                  .ssds = ssds,
                  .facts = &server->state.facts,
                  .owner = server->owner,
                  .owner_lives = host_owner_lives},
        .staging = &server->staging.store,
        .options = settings->cache,
        .memory_limit_bytes = settings->memory_limit_bytes ? settings->memory_limit_bytes
                                                           : host_available_memory_bytes(""),
    };
    for (const struct held_device *held = server->inventory; held; held = held->next) {
        if (held->role == ROLE_SSD && setup.array.ssd_count < COUNT_OF(ssds))
            ssds[setup.array.ssd_count++] = held->device;
        if (held->role == ROLE_LOG && !setup.array.log)
            setup.array.log = held->device;
    }
    staging_file_init(&server->staging, &server->run_dir, &server->owner.boot, &search->uuid);

    int err = open_with_key(server, &setup, settings->key_file, error);
    json_t *changed;
    size_t i;
    json_array_foreach (changes_key_files(server), i, changed) {
        const char *path = json_string_value(changed);
        if (!err || !path || server->staging.mapping || open_with_key(server, &setup, path, NULL))
            continue;
        log_line(LOG_LEVEL_WARNING, "the key has been changed to %s; put that in key-file=", path);
        return 0;
    }
    return err;
}

static bool lacks_a_member(const struct engine_status *status)
{
    for (uint32_t i = 0; i < status->member_count; i++)
        if (!status->members[i].device)
            return true;
    return false;
}

static void check_domain(const struct server *server, const struct engine_status *status,
                         uint32_t listed)
{
    const char *domain = server->settings.domains.items[listed];
    const struct held_device *held =
        *domain ? inventory_find(server, server->settings.ssds.items[listed]) : NULL;

    for (uint32_t i = 0; held && i < status->member_count; i++)
        if (status->members[i].device == held->device &&
            strcmp(status->members[i].domain, domain) != 0)
            log_line(LOG_LEVEL_WARNING,
                     "%s is in domain \"%s\", not \"%s\"; a domain is fixed when an SSD is "
                     "formatted or added",
                     held->device->path, status->members[i].domain, domain);
}

/* A listed SSD with no label has been wiped, was erased when it left, or never belonged. */
static int judge_listed(struct server *server, const struct array_search *search,
                        struct error *error)
{
    const struct string_list *ssds = &server->settings.ssds;
    struct engine_status status;
    engine_status(server->engine, &status);

    for (uint32_t i = 0; i < ssds->count; i++) {
        struct device_name name = device_name_for_display(ssds->items[i]);
        if (!search->codes[i]) {
            check_domain(server, &status, i);
            notes_forget(&server->notes, ssds->items[i]);
            continue;
        }
        if (notes_is_retired(&server->notes, ssds->items[i]))
            log_line(LOG_LEVEL_WARNING,
                     "%s has been removed from the array; take it out of ssd=", name.text);
        else if (search->codes[i] == -ENODATA && !lacks_a_member(&status) &&
                 !notes_was_listed(&server->notes, ssds->items[i]))
            return error_set(error, ENODATA,
                             "%s is not formatted, and the array is complete without it; take it "
                             "out of ssd=, and use larder add once the server runs",
                             name.text);
        else if (search->codes[i] == -ENODATA)
            log_line(LOG_LEVEL_WARNING,
                     "going on without an SSD: %s has no label; give it to larder replace, as "
                     "formatting it would make another array",
                     name.text);
        else
            log_line(LOG_LEVEL_WARNING, "going on without an SSD: %s", search->problems[i].text);
    }
    return 0;
}

/* A log that has never worked is more likely a slip, and would leave dirty data unprotected. */
static int judge_log(struct server *server, const struct array_search *search, struct error *error)
{
    struct engine_status status;
    bool had_one = notes_is_retired(&server->notes, server->settings.log);

    engine_status(server->engine, &status);
    for (uint32_t i = 0; i < status.member_count; i++)
        had_one |= status.members[i].is_log;
    if (!had_one)
        return error_set(error, ENODEV, "%s", search->log_problem.text);
    log_line(LOG_LEVEL_WARNING, "going on without log=: %s", search->log_problem.text);
    return 0;
}

int array_add_spare(struct server *server, struct held_device *held, struct error *error)
{
    char name[MEMBER_NAME_BYTES];
    (void)snprintf(name, sizeof(name), "spare%u", server->spares_named++);
    if (inventory_name(server, held, name))
        return error_set(error, ENOMEM, "out of memory");
    return engine_add_spare(server->engine, held->device, error);
}

static int add_spares(struct server *server, struct error *error)
{
    for (;;) {
        struct held_device *oldest = NULL;
        for (struct held_device *held = server->inventory; held; held = held->next)
            if (held->role == ROLE_SPARE && !*held->name)
                oldest = held;
        int err = oldest ? array_add_spare(server, oldest, error) : 0;
        if (err || !oldest)
            return err;
    }
}

int array_start(struct server *server, const struct array_search *search, struct error *error)
{
    if (!search->labelled)
        return 0;
    int err = open_engine(server, search, error);
    if (!err)
        err = judge_listed(server, search, error);
    if (!err && *search->log_problem.text)
        err = judge_log(server, search, error);
    return err ? err : add_spares(server, error);
}

static bool has_spare(const struct server *server)
{
    const struct held_device *held = server->inventory;
    while (held && held->role != ROLE_SPARE)
        held = held->next;
    return held;
}

void array_name_spares(struct server *server)
{
    if (!server->engine || !has_spare(server))
        return;
    struct engine_status status;
    engine_status(server->engine, &status);

    for (uint32_t i = 0; i < status.member_count; i++) {
        struct held_device *held = inventory_of(server, status.members[i].device);
        if (!held || held->role != ROLE_SPARE)
            continue;
        (void)inventory_name(server, held, status.members[i].name);
        LOCK_SCOPE(&server->lock);
        held->role = ROLE_SSD;
    }
}
