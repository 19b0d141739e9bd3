/* The array's state, for the files of this folder alone. `mutex` is a leaf lock. */
#pragma once

#include "redundancy/array.h"
#include "redundancy/ring.h"

#define MIN_MEMBER_CHUNKS 24U

/* A member's free chunks. */
struct chunk_pool {
    uint32_t *recent; /* a stack of chunks that were freed and not trimmed */
    uint32_t recent_count;
    uint32_t *blank; /* a queue of the others */
    uint32_t blank_first;
    uint32_t blank_count;
    uint8_t *taken;    /* a bit for each chunk */
    uint32_t retiring; /* taken, and soon to be freed */
};

struct member {
    struct device *_Atomic device;
    _Atomic uint32_t in_flight;
    _Atomic uint64_t reads;
    _Atomic uint64_t read_bytes;
    _Atomic uint64_t read_latency_ns;
    _Atomic uint64_t writes;
    _Atomic uint64_t written_bytes;
    _Atomic uint64_t io_errors;
    _Atomic uint64_t checksum_errors;

    /* Under the mutex. */
    struct chunk_pool pool;
    uint32_t strikes;
    uint64_t struck_ns;
    uint64_t out_since_ns;
    uint64_t known_round; /* by its own superblock at start-up */
    bool remote;

    /* The leader's. */
    uint32_t first_copy;     /* the superblock to write first: not the only good one */
    uint64_t own_generation; /* of the last superblock that it took from this process, or 0 */
    bool needs_erase;
};

struct array {
    struct runtime *runtime;
    struct array_shape shape;
    struct facts_store *facts_store;
    struct owner owner;
    _Atomic uint32_t timeout_ms;

    _Atomic uint64_t version;
    _Atomic member_set readable;
    _Atomic member_set read_only; /* out, but they answered a read then */
    _Atomic member_set log;
    _Atomic uint64_t durable_round;
    _Atomic uint64_t lapses;
    _Atomic uint64_t written_bytes;
    _Atomic uint64_t lease_renewed_ns;
    _Atomic uint64_t lease_renewed_wall_s;
    _Atomic uint64_t noted_version; /* the facts are right for this version */
    _Atomic bool changed;           /* clients have changed something since it opened */
    _Atomic bool leased;
    _Atomic bool usurped;
    _Atomic bool may_expel;

    pthread_mutex_t mutex;
    pthread_cond_t facts_idle;
    bool facts_busy; /* `facts` belongs to the thread that set this */
    struct array_facts facts;
    struct superblock superblock;
    bool members_changed; /* since the last publication, so the epoch must rise */
    bool unpublished;
    bool holds_void;           /* the journal still has what the facts call void; the leader's */
    bool found_copies_flushed; /* of the superblock; the leader's */
    bool copy_was_hidden;      /* at start-up, by a read error */
    bool claims_finished;      /* the pools know which chunks the journal points at */
    struct ring ring;
    struct member members[MAX_MEMBERS];

    /* The leader's: a block for each member, as a failure to publish gives the array up. */
    uint8_t *publish_blocks;
};

/* With the mutex held. */
member_set array_members_in(const struct array *array, enum member_state state);
/* Those that have the whole journal. */
member_set array_complete_members(const struct array *array);
/* The same by another superblock, such as one that is being published. */
member_set array_complete_members_of(const struct superblock *superblock);
/* For a member that returns with this superblock: it may be an old copy of itself. */
void array_doubt_since(struct array *array, const struct superblock *found);
void array_set_state(struct array *array, uint32_t member, enum member_state state);
/* Does nothing to a member that is out already. */
void array_set_out(struct array *array, uint32_t member, const char *reason);
void array_touch(struct array *array);
int chunk_pool_create(struct chunk_pool *pool, uint32_t chunks);
void chunk_pool_free(struct chunk_pool *pool);

static inline uint32_t chunk_pool_count(const struct chunk_pool *pool)
{
    return pool->recent_count + pool->blank_count;
}

/* Without it. */
void array_take_out(struct array *array, uint32_t member, const char *reason);
/* For a member that could not store a write. */
void array_take_out_unwritable(struct array *array, uint32_t member, int err);
/* Leader. A node that was restored from a snapshot reconnects as if nothing had happened, and its
 * superblock shows that only until it is written again. `blocks` has room for one of each member.
 */
void array_find_rollbacks(struct array *array, uint8_t *blocks);
/* NULL unless the member can be used for that. The device stays open until array_let_go(). */
struct device *array_hold(struct array *array, uint32_t member, enum device_op op);
void array_let_go(struct array *array, uint32_t member);
void array_write_and_flush(struct array *array, struct array_io *ios, size_t count);
int array_check_size(const struct superblock *superblock, const struct device *device,
                     struct error *error);
/* Returns the new member. Writes nothing. */
int array_add_record(struct array *array, struct device *device, const struct member_record *record,
                     struct error *error);
/* Refuses if the owner that the superblock names is still at work. Errors are as for
 * array_take_ownership(). */
int array_check_lease(struct array *array, const struct array_setup *setup, struct error *error);
void array_begin_lease(struct array *array);
void array_report_takeover(const struct owner *rival);
/* Gives an epoch that no superblock has had. */
uint64_t array_reserve_epoch(struct array *array, uint64_t current);
void array_note_published(struct array *array);
