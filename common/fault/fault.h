/* Failure injection: a registry of named devices, each wrapped so that it misbehaves on request.
 *
 * An action is one line of text, such as "fail" or "read-error range=1M+64K rate=5% at=1000"; the
 * command, the keys and script files share the grammar (docs/faults.md). The name "all" stands for
 * every device. Calls are thread-safe.
 */
#pragma once

#include "common/device.h"
#include "common/runtime.h"

enum {
    FAULT_NAME_BYTES = 160, /* with the terminator */
};

struct fault_registry;

/* `seed` decides every random choice of actions without a seed=. NULL when memory ran out. */
struct fault_registry *fault_registry_create(struct runtime *runtime, uint64_t seed);
/* Every wrapper must be closed first. */
void fault_registry_free(struct fault_registry *registry);
/* For shutdown: from now on hangs fail at once, and nothing is delayed. */
void fault_registry_interrupt(struct fault_registry *registry);

/* Returns a device that owns `inner` and closes it, or NULL, leaving `inner` alone, when memory ran
 * out. A name always means the device that was given it last. */
struct device *fault_wrap(struct fault_registry *registry, const char *name, struct device *inner);
/* For a device whose name is known only once it has joined an array. */
void fault_rename(struct device *wrapper, const char *name);

/* Gives an action to a device now. Returns -ENOENT for an unknown name, -EINVAL for bad text. */
int fault_apply(struct fault_registry *registry, const char *name, const char *action,
                struct error *error);

/* Takes "NAME ACTION" (or "NAME:ACTION") before the devices exist. Each device gets its actions
 * when it is wrapped or renamed. */
int fault_schedule(struct fault_registry *registry, const char *line, struct error *error);
/* Schedules each line of a file. */
int fault_schedule_script(struct fault_registry *registry, const char *path, struct error *error);
/* Fails if an action was scheduled for a name that no device has had, and lists the names. */
int fault_check_scheduled(struct fault_registry *registry, struct error *error);

struct fault_report {
    const char *name;
    const char *action; /* as it was given; NULL for a device that has none */
    uint64_t fired;     /* the requests that it has affected */
};

/* Reports every action in force, and each device without one. `visit` must not call the registry.
 */
void fault_list(struct fault_registry *registry,
                void (*visit)(void *context, const struct fault_report *report), void *context);

/* For --help: gives each action with its arguments, and what it does. */
void fault_list_actions(void (*visit)(void *context, const char *usage, const char *help),
                        void *context);
