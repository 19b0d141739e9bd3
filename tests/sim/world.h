/* One simulated server with its devices and volumes, through many lives of its process.
 *
 * A life is world_start(), any work, and then world_stop() or a crash, followed by world_bury().
 * The process may die inside any call to the engine; a caller looks at world_dead() before it
 * believes a result.
 */
#pragma once

#include "tests/sim/backend.h"
#include "tests/sim/scheduler.h"

enum {
    WORLD_SLOTS = 14,
    RECENT_RANGES = 16,
};

/* A place for an SSD, a spare or the log. */
struct slot {
    struct disk *disk;            /* NULL: empty */
    char name[MEMBER_NAME_BYTES]; /* this and the domain: as the engine last gave them */
    char domain[DOMAIN_NAME_BYTES];
    bool is_log;
    bool unplugged;
    bool in_use;  /* the last status had its device */
    bool trusted; /* it was online when the array was last seen to be whole */
    bool harmed;  /* since then */
    bool lies;    /* ... in a way that gives no errors */
};

struct world_volume {
    char name[4];
    struct world *world;
    struct backend *backend;
    struct model *model;
    struct volume_options options;
    bool read_only;
    bool removed;
    bool in_order; /* the backend alone must be a past state */

    struct volume *handle; /* NULL while it takes no requests */
    uint32_t upheavals;    /* odd during a hold or a change of settings */
    uint32_t requests;     /* running */
    uint64_t errors_at_start;
    bool may_owe_error; /* an earlier process saw the backend fail, and no flush has ended since */
    bool flushed;       /* in this process */
    struct range recent[RECENT_RANGES]; /* written */
    uint64_t stream_offset;
};

struct world {
    struct shape shape;
    struct host host;
    struct uuid uuid;
    struct cache_options options;
    struct user_key *key;
    struct user_key *next_key; /* while it is unknown whether a change took effect */
    struct slot slots[WORLD_SLOTS];
    uint32_t disks_made;
    bool offers_every_disk; /* at a start, even those without this array's label */
    struct world_volume volumes[SHAPE_MAX_VOLUMES];

    uint32_t tolerance;    /* how many failure domains may be harmed */
    uint64_t harms;        /* counts up */
    bool keeps_dirty_data; /* this start has backend-changed=keep */
    bool past_tolerance;   /* any request may fail, but none may give wrong data */

    struct engine *engine;
    struct cancel cancel;
    bool stopping; /* the jobs are to end */
    struct task_group jobs;
    struct task_group workers;
};

#define EACH_SLOT(slot, world)                                                                     \
    for (struct slot *slot = (world)->slots; slot < (world)->slots + WORLD_SLOTS; slot++)          \
        if (slot->disk && !slot->unplugged)

#define EACH_VOLUME(volume, world)                                                                 \
    for (struct world_volume *volume = (world)->volumes;                                           \
         volume < (world)->volumes + (world)->shape.volume_count; volume++)

/* Resets the scheduler, makes the devices and formats them. */
struct world *world_create(const struct shape *shape);
void world_destroy(struct world *world);
int world_format(struct world *world, struct uuid *uuid, struct error *error);
/* A blank SSD that is not yet a member, or NULL if there is no room for one. */
struct slot *world_new_ssd(struct world *world, uint64_t size_bytes);

static inline bool world_dead(const struct world *world)
{
    return world->host.dead;
}

/* The parts of world_start(), for a caller that expects a refusal. */
int world_open(struct world *world, struct error *error);
int world_attach(struct world_volume *volume, struct error *error);

/* Opens the array with every device that answers, and attaches the volumes. Starts no jobs. */
void world_start(struct world *world);
/* `jobs` has a bit for each enum job. */
void world_start_jobs(struct world *world, uint32_t jobs);
#define ALL_JOBS ((1U << JOB_COUNT) - 1)
void world_stop(struct world *world);
void world_crash(struct world *world, enum crash_kind kind);
/* Lets the tasks end, frees the engine, and after a power cut drops what was volatile. */
void world_bury(struct world *world);

/* The engine's status. Brings the slots' names up to date, and checks what it says. */
void world_status(struct world *world, struct engine_status *status);
/* NULL for a missing member that no slot has the name of. */
struct slot *world_slot_of(struct world *world, const struct member_status *member);
/* True if the disk has a superblock of the world's array. */
bool world_labels(const struct world *world, struct disk *disk);

/* Whether faults excuse the failure of a request, and of a command. */
bool world_excuses_request(const struct world_volume *volume);
bool world_excuses_command(struct world *world);
/* Ends a watched call. Returns true if it succeeded in a living process; fails the run if it
 * failed with no excuse. */
bool world_command_done(struct world *world, const char *what, int err, const struct error *error);
