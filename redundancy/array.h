/* The array: the member devices, their health, and the superblock that they share.
 *
 * Calls are thread-safe, except that those marked "leader" come one at a time. The leader is the
 * only one to flush, so no failed flush can go unseen by a round that depends on it. A member that
 * fails is out at once, and the next leader call records that before it reports success.
 */
#pragma once

#include "redundancy/topology.h"

struct array;

/* A member, and a chunk on it. */
typedef uint32_t chunk_ref;
#define NO_CHUNK UINT32_MAX

static inline chunk_ref make_chunk(uint32_t member, uint32_t chunk)
{
    return member * MAX_MEMBER_CHUNKS + chunk;
}

static inline uint32_t chunk_member(chunk_ref chunk)
{
    return chunk / MAX_MEMBER_CHUNKS;
}

/* What never changes while an array is open. */
struct array_shape {
    struct uuid uuid;
    struct cipher *cipher; /* NULL when not encrypted */
    uint64_t chunk_bytes;
    uint64_t journal_bytes;
    uint64_t first_chunks;
    uint64_t peak_chunks;
    bool read_only;
};

/* What start-up learns before it reads the journal. */
struct array_past {
    struct journal_anchor anchor;
    uint64_t scrubbed_s;
    bool stopped_cleanly;
    bool all_void;   /* the backends moved on without the array */
    bool clean_void; /* they may have changed under its clean blocks */
};

/* Writes nothing. Returns -ERESTART as array_take_ownership() does. */
int array_open(const struct array_setup *setup, struct array **array, struct array_past *past,
               struct error *error);
void array_free(struct array *array);
const struct array_shape *array_shape(const struct array *array);
void array_set_timeout(struct array *array, uint32_t timeout_ms);

uint64_t array_version(const struct array *array);
member_set array_readable(const struct array *array);
/* The readable members. Once there are none, those that refuse writes but still answer reads. */
member_set array_sources(const struct array *array);
void array_topology(struct array *array, struct topology *topology);

/* I/O */

struct array_io {
    uint32_t member;
    enum device_op op;
    void *buffer;
    uint64_t size_bytes;
    uint64_t offset;
    int result;
};

struct array_io array_chunk_io(const struct array *array, enum device_op op, chunk_ref chunk,
                               uint32_t first_block, uint32_t blocks, void *buffer);
/* Runs reads and writes at once. A member that fails a write, or times out, is taken out. */
void array_run(struct array *array, struct array_io *ios, size_t count);
/* Leader. Writes, flushes every member, and publishes any change of members. Returns -ENODEV when
 * no member is left. */
int array_write_round(struct array *array, struct array_io *ios, size_t count);
/* Rises when a remote member may have dropped unflushed writes but was kept. */
uint64_t array_lapses(const struct array *array);
/* Everything up to this round is on every member that is readable now. */
void array_note_durable(struct array *array, uint64_t round);
/* Passes device_prepare() on, for the place of a transfer. */
void array_prepare(struct array *array, struct array_io place);
uint64_t array_written_bytes(const struct array *array);

/* Health */

/* Of the copies on these members, the one to read: the fastest, or each in turn. */
uint32_t array_pick_reader(struct array *array, member_set members);
/* False if the member fails even a read of its superblock just now. */
bool array_answers(struct array *array, uint32_t member);
/* A read from the member failed, or gave wrong data. Takes it out if it keeps doing so. */
void array_blame(struct array *array, uint32_t member, bool wrong_data);
/* The member did not keep what was just written to it. */
void array_blame_repair(struct array *array, uint32_t member);
/* While false, members that still answer are kept however often they are wrong. */
void array_allow_expulsion(struct array *array, bool allowed);

/* The superblock and the facts */

/* Leader. Writes the superblock to every member. */
int array_publish(struct array *array);
bool array_needs_publish(struct array *array);
/* Leader. Publishes a new start of the journal; the members in `joined` now hold all of it. */
int array_move_anchor(struct array *array, const struct journal_anchor *anchor, member_set joined);
/* Leader. Takes the lease, before the first write. Returns -EBUSY if another server has it, or
 * -ERESTART if it only may have: opening the array anew will tell. */
int array_take_ownership(struct array *array, struct error *error);
/* Leader. Records that what array_past called void is gone from the journal. */
int array_clear_void(struct array *array, struct error *error);
/* Leader. Marks a clean stop, and gives the lease up. */
int array_release(struct array *array, const struct journal_anchor *anchor);
/* Leader. */
int array_change_key(struct array *array, const struct user_key *key, struct error *error);

void array_note_scrubbed(struct array *array, uint64_t wall_s);

/* True if the lease should be renewed now. With `urgent`: before anything else is written. */
bool array_lease_due(struct array *array, bool urgent);
/* Leader. */
int array_renew_lease(struct array *array);
/* True once another server has taken the array. Nothing may be served or written then. */
bool array_usurped(const struct array *array);

/* Call before a client's change is accepted. Records in the facts that the members which are out
 * are stale from now on. */
void array_note_change(struct array *array);
/* With no member left: records that the backends are about to change under the clean blocks, or
 * under `everything`. */
int array_abandon(struct array *array, bool everything);

/* Members */

struct member_info {
    struct member_record record;
    char name[MEMBER_NAME_BYTES];
    struct device *device;
    uint64_t out_since_ns;
    uint32_t free_chunks;
    uint32_t used_chunks;
    uint64_t read_bytes;
    uint64_t written_bytes;
    uint64_t reads;
    uint64_t writes;
    uint64_t io_errors;
    uint64_t checksum_errors;
    uint64_t read_latency_ns;
};
void array_member_info(struct array *array, uint32_t member, struct member_info *info);

/* The member that `device` is, -ENOENT if it is none, or -EIO if it will not say. */
int array_recognise(struct array *array, struct device *device, struct error *error);
/* Leader. Lets a member that is out join again. */
int array_readmit(struct array *array, uint32_t member, struct device *device, struct error *error);
/* After a readmission that failed: goes back to the device that the member had. */
void array_drop_device(struct array *array, uint32_t member, struct device *previous);
/* Says whether a device is large enough to join. */
int array_check_device(struct array *array, const struct device *device, struct error *error);
int array_erase(struct array *array, struct device *device, struct error *error);
/* Leader. Lets an erased device join, in the role and under the name of `heir_of` unless
 * that is negative. Returns the new member. */
int array_enrol(struct array *array, struct device *device, const char *domain, int heir_of,
                struct error *error);
void array_set_leaving(struct array *array, uint32_t member, bool leaving);
/* Leader. Forgets a member. Returns -EBUSY, and does not, if no other has the whole journal. */
int array_retire(struct array *array, uint32_t member);
/* Once a start's new journal is anchored. A start can take a blank log in before it knows which
 * places in the member table are free, so this frees those of earlier logs for the next. */
void array_forget_old_logs(struct array *array);
/* Returns once a retired member's device is no longer in use. Not for the leader: a request that
 * is stuck in the kernel can make this take long. */
void array_free_device(struct array *array, uint32_t member, bool erase);
/* The member is online but lacks a part of the journal, as an old copy of it would. All that was
 * written after its own superblock, up to `round`, is in doubt. */
void array_doubt(struct array *array, uint32_t member, uint64_t round);
/* Every container has been verified or rebuilt since these members returned. */
void array_clear_doubts(struct array *array, uint64_t version);
void array_clear_filling(struct array *array, member_set members);
