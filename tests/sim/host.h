/* The simulated machine: the life and death of the server's process, its staging and its facts.
 *
 * A crash cannot just abandon the tasks, whose stacks own memory. They run on to their ends
 * instead, while every device and store refuses them and staging has been set aside as it was.
 */
#pragma once

#include "cache-core/staging-store.h"
#include "redundancy/array-setup.h"

enum crash_kind {
    CRASH_KILL,      /* staging and the devices' caches survive */
    CRASH_POWER_CUT, /* neither does */
};

enum {
    HOST_MAX_ARRAYS = 4,
};

struct saved_facts {
    struct uuid array;
    struct array_facts facts;
};

struct host {
    struct staging_store staging_store;
    struct facts_store facts_store;
    struct owner owner;

    bool dead;
    enum crash_kind crash_kind;
    uint64_t steps;          /* device requests and preemptions so far */
    uint64_t writes;         /* the steps that change a device or the facts */
    uint64_t crash_at_step;  /* 0: none */
    uint64_t crash_at_write; /* 0: none */
    void (*on_crash)(void *context);
    void *context;

    uint8_t *staging;
    uint8_t *staging_at_death;
    size_t staging_bytes;
    struct saved_facts facts[HOST_MAX_ARRAYS];
    bool facts_unwritable;
};

void host_init(struct host *host);
void host_destroy(struct host *host);

/* Counts a step, at which the process may die. */
void host_step(struct host *host, bool is_write);
void host_crash(struct host *host);
/* Starts a new process, once every task of the old one has ended. */
void host_restart(struct host *host, bool rebooted);
