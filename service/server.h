/* The state of the running server, shared by the files of service/ and seen by no one else.
 *
 * Locks, in the order in which they are taken:
 *
 *   admin_lock     is held through each command that opens or closes a device
 *   settings_lock  guards `settings` and `changes`
 *   lock           guards the lists and counts, and is never held across I/O
 *
 * Adding or removing a volume takes all three, so any one of them makes the list safe to read.
 */
#pragma once

#include "recovery/engine.h"
#include "redundancy/raid/raid.h"
#include "service/inventory.h"
#include "service/notes.h"
#include "service/process/listeners.h"
#include "service/service.h"
#include "service/stack.h"
#include "service/staging-file.h"

struct served_volume {
    struct served_volume *next;
    char name[VOLUME_NAME_BYTES];
    char *backend_name; /* for people; the first member's, for a RAID */

    struct device *disk;    /* the backend, or the RAID as a device; NULL if only nbdkit knows it */
    struct device *beneath; /* the layer beneath the filter, unless that is `disk` itself */
    char identity[32];      /* of the backend, as the notes spell it; "" if it has none */
    struct raid *raid;
    struct notes raid_notes;
    struct ticker *raid_ticker;

    struct export front; /* for clients */
    struct export back;  /* for the cache, where foreign filters lie between it and the plugin */

    /* While false, the backend could not be opened yet or the volume is being removed, and only
     * the holder of the admin lock may look at the devices and exports above. */
    bool available;
    bool removing;
    _Atomic uint64_t drained_drop; /* the last `untold_drop` that a drain has reported */
    uint32_t connections;
    uint32_t users; /* the connections, and the commands that are working on it */
};

struct server {
    /* Requests from clients, and from the cache to the plugin. */
    struct gate front_gate;
    struct gate back_gate;

    /* Set while starting, and constant from then on */
    struct stack stack;
    bool serialise; /* the layers beneath take one request at a time */
    bool has_run_dir;
    bool resumed;   /* from the changes of a server that crashed */
    bool has_array; /* known before `engine` is */
    beneath_opener *open_beneath;
    struct listeners listeners;
    struct owner owner;
    uint64_t started_ns;
    struct run_dir run_dir;
    struct state_dir state;
    struct fault_registry *faults; /* NULL unless the fault filter is stacked */
    struct engine *engine;         /* NULL without a cache, and for an abandoned array */
    struct staging_file staging;
    struct notes notes; /* of the array */
    struct ticker *keeper;
    struct control_server *control;

    /* The keeper's own */
    enum health last_health;
    bool lost_staging;

    pthread_mutex_t admin_lock;
    uint32_t spares_named;

    pthread_mutex_t settings_lock;
    struct settings settings;
    json_t *changes;
    json_t *given; /* what changes are measured against */

    pthread_mutex_t lock;
    struct served_volume *volumes;
    struct held_device *inventory;
    struct cache_options cache_options;
};
