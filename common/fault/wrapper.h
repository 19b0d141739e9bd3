/* A wrapped device, shared by the files of this folder: registry.c names it, rules.c changes its
 * faults, and wrapper.c applies them to requests.
 *
 * The registry's lock comes before a wrapper's. Neither is held across I/O.
 */
#pragma once

#include "common/fault/action.h"
#include "common/fault/fault.h"
#include "common/fault/undo-log.h"

/* An action as one device has it. */
struct rule {
    TAILQ_ENTRY(rule) link;
    struct action action;
    uint64_t group;     /* shared by the rules that one action for "all" made; otherwise 0 */
    uint64_t begins_at; /* a value of the wrapper's `requests` */
    uint64_t fired;
    bool begun;
    struct dice dice;
};

struct wrapper {
    struct device device;
    struct device *inner;
    _Atomic bool has_rules; /* if not, requests go straight through */

    struct fault_registry *registry;
    struct runtime *runtime;
    TAILQ_ENTRY(wrapper) link;
    char name[FAULT_NAME_BYTES];

    pthread_mutex_t lock;
    pthread_cond_t changed;
    TAILQ_HEAD(, rule) rules;
    uint64_t rules_given;
    uint64_t requests;
    uint64_t clears;
    uint32_t users; /* closing waits for them */
    _Atomic bool stopping;
    bool powerless;
    bool timed_as_disk;
    struct disk_model disk;
    bool logs_changes;
    bool log_taken; /* stands in for a lock on the log, which is held across I/O */
    struct undo_log log;
};

/* wrapper.c */

struct wrapper *wrapper_create(struct runtime *runtime, struct device *inner);
/* Keeps the wrapper from being freed until wrapper_leave(). */
void wrapper_enter(struct wrapper *wrapper);
void wrapper_leave(struct wrapper *wrapper);
/* Ends hangs and delays for good. */
void wrapper_stop(struct wrapper *wrapper);
void wrapper_take_log(struct wrapper *wrapper);
void wrapper_release_log(struct wrapper *wrapper);

/* rules.c */

/* Does no I/O. An action that is due takes effect in rules_begin_due(). */
int rules_add(struct wrapper *wrapper, const struct action *action, uint64_t seed, uint64_t group);
int rules_begin_due(struct wrapper *wrapper);
/* A power cut has two steps, so that several devices can lose power at one instant. The first does
 * no I/O, and returns false if the device has no power cut of that group. */
bool rules_switch_off(struct wrapper *wrapper, uint64_t group, struct rule *cut);
int rules_lose_writes(struct wrapper *wrapper, struct rule *cut);

/* registry.c */

int registry_cut_power(struct fault_registry *registry, uint64_t group);
void registry_remove(struct fault_registry *registry, struct wrapper *wrapper);
