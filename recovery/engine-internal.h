/* The engine's state, for the files of this folder alone. It is under the cache's lock. */
#pragma once

#include "cache-core/cache.h"
#include "recovery/engine.h"

enum {
    MAX_THREADS = 8
};

struct work_item;

/* Containers that wait for a background job, most important first. */
struct work_list {
    struct work_item *items;
    uint32_t count;
    uint32_t next;
};

struct rebuild {
    bool running; /* one thread at a time does any of the repair job */
    struct work_list work;
    uint64_t version; /* of the topology that was surveyed */
    uint64_t surveyed_ns;
    bool incomplete;         /* something was passed over, so another survey must follow */
    bool stalled;            /* for lack of room */
    bool dirty_at_risk;      /* the survey found dirty data that a member has left short */
    uint64_t lost_blocks;    /* at the survey */
    member_set seen_members; /* that were readable when lost blocks were last reviewed */
    uint64_t round;          /* makes the work so far durable */
    uint64_t refetch_since_ns;
    uint32_t waiters; /* in engine_wait_whole() or engine_remove() */
    uint64_t rebuilt_bytes[CLASS_COUNT];
    uint64_t restored; /* containers */
    uint64_t bytes_per_s;

    uint32_t balance_pass;
    container_id_t balance_cursor;
};

struct heat {
    struct work_list promotions;
    uint64_t planned_ns;
    uint64_t planned_changes;
    uint64_t planned_request_ns; /* the last request that the plan has taken in */
    uint64_t planned_chunks;
};

struct scrub {
    struct scrub_status status;
    container_id_t cursor;
    uint64_t ended_s;
    uint64_t bad_journal_pages; /* copies that start-up found wrong */
};

/* What the containers add up to. */
struct census {
    struct class_status classes[CLASS_COUNT];
    uint64_t damaged_bytes;
    uint64_t version; /* of the topology */
    uint64_t changes;
    uint64_t taken_ns;
};

struct rejoin {
    uint64_t next_ns;
    uint64_t wait_ns;
};

struct worker {
    struct engine *engine;
    enum job job;
    pthread_t thread;
};

struct engine {
    struct cache *cache;
    struct array *array;
    struct rebuild rebuild;
    struct heat heat;
    struct scrub scrub;
    struct census census;
    bool follows_a_cut; /* the last process's staging was not found */
    bool administering; /* a command is changing the members, the volumes or the tags */
    struct device *spares[MAX_SSDS];
    uint32_t spare_count;
    uint64_t next_spare_ns; /* not 0 after the array had no room for a spare */
    struct rejoin rejoins[MAX_MEMBERS];
    uint64_t next_rescue_ns;
    uint64_t worked_ns;   /* when a thread last found something to do */
    uint32_t next_volume; /* for jobs that take the volumes in turn */

    bool stopping;
    struct worker workers[MAX_THREADS];
    uint32_t worker_count;
};

/* Locked; may wait. Commands that change the members, the volumes or the tags take turns. */
void engine_begin_admin(struct engine *engine);
void engine_end_admin(struct engine *engine);

/* Not locked. */
void engine_join_threads(struct engine *engine);
/* Locked; may wait. Seals every open container, and commits. */
int engine_seal_all(struct cache *cache);
/* Locked. Warns about the classes whose setting the array is too small for. */
void engine_warn_of_reductions(struct cache *cache);
/* Gives `error` the text for a code that commit or cancellation returned. */
int engine_explain(int err, struct error *error);
