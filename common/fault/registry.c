#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/fault/wrapper.h"

/* An action that waits for its device. One for "all" waits for every device to come. */
struct scheduled {
    STAILQ_ENTRY(scheduled) link;
    char name[FAULT_NAME_BYTES];
    struct action action;
    uint64_t group;
    bool delivered;
};

struct fault_registry {
    struct runtime *runtime;
    uint64_t seed;
    pthread_mutex_t lock;
    TAILQ_HEAD(, wrapper) wrappers; /* in the order that they got their names */
    STAILQ_HEAD(, scheduled) schedule;
    uint64_t groups;
    bool interrupted;
};

/* Wrappers that stay open until release_all(), so that I/O can be done on them without the lock. */
struct selection {
    size_t count;
    struct wrapper *wrappers[];
};

static bool is_all(const char *name)
{
    return !strcmp(name, "all");
}

static int out_of_memory(struct error *error)
{
    return error_set(error, ENOMEM, "there is no memory left for a fault");
}

struct fault_registry *fault_registry_create(struct runtime *runtime, uint64_t seed)
{
    struct fault_registry *registry = calloc(1, sizeof(*registry));
    if (!registry)
        return NULL;
    registry->runtime = runtime;
    registry->seed = seed;
    pthread_mutex_init(&registry->lock, NULL);
    TAILQ_INIT(&registry->wrappers);
    STAILQ_INIT(&registry->schedule);
    return registry;
}

void fault_registry_free(struct fault_registry *registry)
{
    if (!registry)
        return;
    for (struct scheduled *entry = STAILQ_FIRST(&registry->schedule), *next; entry; entry = next) {
        next = STAILQ_NEXT(entry, link);
        free(entry);
    }
    pthread_mutex_destroy(&registry->lock);
    free(registry);
}

void fault_registry_interrupt(struct fault_registry *registry)
{
    struct wrapper *wrapper;

    LOCK_SCOPE(&registry->lock);
    registry->interrupted = true;
    TAILQ_FOREACH (wrapper, &registry->wrappers, link)
        wrapper_stop(wrapper);
}

/* Names */

static void give_name(struct wrapper *wrapper, const char *name, bool is_new)
{
    struct fault_registry *registry = wrapper->registry;
    struct scheduled *entry;

    LOCK_SCOPE(&registry->lock);
    if (!is_new)
        TAILQ_REMOVE(&registry->wrappers, wrapper, link);
    TAILQ_INSERT_TAIL(&registry->wrappers, wrapper, link);
    (void)snprintf(wrapper->name, sizeof(wrapper->name), "%s", name);
    if (registry->interrupted)
        wrapper_stop(wrapper);

    STAILQ_FOREACH (entry, &registry->schedule, link) {
        bool is_due = entry->group ? is_new : !entry->delivered && !strcmp(entry->name, name);
        if (is_due && !rules_add(wrapper, &entry->action, registry->seed, entry->group))
            entry->delivered = true;
    }
}

struct device *fault_wrap(struct fault_registry *registry, const char *name, struct device *inner)
{
    struct wrapper *wrapper = wrapper_create(registry->runtime, inner);
    if (!wrapper)
        return NULL;
    wrapper->registry = registry;
    give_name(wrapper, name, true);
    return &wrapper->device;
}

void fault_rename(struct device *wrapper, const char *name)
{
    give_name((struct wrapper *)wrapper, name, false);
}

void registry_remove(struct fault_registry *registry, struct wrapper *wrapper)
{
    LOCK_SCOPE(&registry->lock);
    TAILQ_REMOVE(&registry->wrappers, wrapper, link);
}

static int unknown_name(struct fault_registry *registry, const char *name, struct error *error)
{
    struct error known = {"all"};
    const struct wrapper *wrapper;

    LOCK_SCOPE(&registry->lock);
    TAILQ_FOREACH (wrapper, &registry->wrappers, link)
        error_set(&known, 0, "%s, %s", known.text, wrapper->name);
    return error_set(error, ENOENT, "no device is named \"%s\"; a fault can be given to %s", name,
                     known.text);
}

static struct selection *select_named(struct fault_registry *registry, const char *name)
{
    struct wrapper *wrapper;
    size_t count = 0;

    LOCK_SCOPE(&registry->lock);
    TAILQ_FOREACH (wrapper, &registry->wrappers, link)
        count++;
    struct selection *selection = calloc(1, sizeof(*selection) + count * sizeof(wrapper));
    if (!selection)
        return NULL;

    TAILQ_FOREACH (wrapper, &registry->wrappers, link) {
        if (is_all(name)) {
            selection->wrappers[selection->count++] = wrapper;
        } else if (!strcmp(wrapper->name, name)) {
            selection->wrappers[0] = wrapper;
            selection->count = 1;
        }
    }
    for (size_t i = 0; i < selection->count; i++)
        wrapper_enter(selection->wrappers[i]);
    return selection;
}

static void release_all(struct selection *selection)
{
    for (size_t i = 0; selection && i < selection->count; i++)
        wrapper_leave(selection->wrappers[i]);
    free(selection);
}

/* Actions */

int registry_cut_power(struct fault_registry *registry, uint64_t group)
{
    struct selection *selection = select_named(registry, "all");
    struct rule *cuts = selection ? calloc(selection->count + 1, sizeof(*cuts)) : NULL;
    int err = cuts ? 0 : -ENOMEM;

    for (size_t i = 0; cuts && i < selection->count; i++)
        rules_switch_off(selection->wrappers[i], group, &cuts[i]);
    for (size_t i = 0; cuts && i < selection->count; i++) {
        int result = cuts[i].begun ? rules_lose_writes(selection->wrappers[i], &cuts[i]) : 0;
        err = err ? err : result;
    }
    free(cuts);
    release_all(selection);
    return err;
}

static int check_applicable(struct wrapper *wrapper, const char *name, const struct action *action,
                            struct error *error)
{
    LOCK_SCOPE(&wrapper->lock);
    if (action->kind == ACTION_POWER_CUT && !action->at && !wrapper->logs_changes)
        return error_set(error, EINVAL,
                         "a power cut can only drop writes that it has seen; give %s the fault "
                         "write-cache before the writes, or cut later with at=N",
                         name);
    if (!is_all(name) && action->offset >= wrapper->device.size_bytes)
        return error_set(error, EINVAL, "the range lies beyond the %llu bytes of %s; lower it",
                         (unsigned long long)wrapper->device.size_bytes, name);
    return 0;
}

static int add_to_all(struct fault_registry *registry, const struct selection *selection,
                      const char *name, const struct action *action, struct error *error)
{
    int err = 0;

    LOCK_SCOPE(&registry->lock);
    for (size_t i = 0; !err && i < selection->count; i++)
        err = check_applicable(selection->wrappers[i], name, action, error);

    uint64_t group = is_all(name) ? ++registry->groups : 0;
    for (size_t i = 0; !err && i < selection->count; i++) {
        if (rules_add(selection->wrappers[i], action, registry->seed, group))
            err = out_of_memory(error);
    }
    return err;
}

int fault_apply(struct fault_registry *registry, const char *name, const char *action,
                struct error *error)
{
    struct action parsed;
    int err = action_parse(action, &parsed, error);
    if (err)
        return err;

    struct selection *selection = select_named(registry, name);
    if (!selection)
        return out_of_memory(error);
    err = selection->count ? add_to_all(registry, selection, name, &parsed, error)
                           : unknown_name(registry, name, error);
    for (size_t i = 0; !err && i < selection->count; i++) {
        err = rules_begin_due(selection->wrappers[i]);
        if (err)
            error_set(error, -err, "cannot damage %s: %s", selection->wrappers[i]->device.path,
                      strerror(-err));
    }
    release_all(selection);
    return err;
}

int fault_schedule(struct fault_registry *registry, const char *line, struct error *error)
{
    line += strspn(line, " \t");
    size_t name_length = strcspn(line, " \t:");
    if (!name_length || name_length >= FAULT_NAME_BYTES || !line[name_length])
        return error_set(error, EINVAL,
                         "\"%s\" is not a fault; write a device's name and an action, as in "
                         "\"ssd1 fail at=1000\"",
                         line);

    struct scheduled *entry = calloc(1, sizeof(*entry));
    if (!entry)
        return out_of_memory(error);
    int err = action_parse(line + name_length + 1, &entry->action, error);
    if (err) {
        free(entry);
        return err;
    }
    memcpy(entry->name, line, name_length);

    LOCK_SCOPE(&registry->lock);
    entry->group = is_all(entry->name) ? ++registry->groups : 0;
    STAILQ_INSERT_TAIL(&registry->schedule, entry, link);
    return 0;
}

int fault_check_scheduled(struct fault_registry *registry, struct error *error)
{
    const struct scheduled *entry;

    pthread_mutex_lock(&registry->lock);
    STAILQ_FOREACH (entry, &registry->schedule, link) {
        if (!entry->delivered && !entry->group)
            break;
    }
    pthread_mutex_unlock(&registry->lock);
    return entry ? unknown_name(registry, entry->name, error) : 0;
}

void fault_list(struct fault_registry *registry,
                void (*visit)(void *context, const struct fault_report *report), void *context)
{
    struct wrapper *wrapper;
    const struct rule *rule;

    LOCK_SCOPE(&registry->lock);
    TAILQ_FOREACH (wrapper, &registry->wrappers, link) {
        pthread_mutex_lock(&wrapper->lock);
        if (TAILQ_EMPTY(&wrapper->rules))
            visit(context, &(struct fault_report){.name = wrapper->name});
        TAILQ_FOREACH (rule, &wrapper->rules, link)
            visit(context, &(struct fault_report){wrapper->name, rule->action.text, rule->fired});
        pthread_mutex_unlock(&wrapper->lock);
    }
}
