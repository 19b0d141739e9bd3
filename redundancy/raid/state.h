/* An open RAID, shared by the files of this folder.
 *
 * The mutex guards every field that changes, and is never held across I/O. The locks that are, in
 * the order of taking: maintenance, the keeper's cleaner, rows, lowering, journal, backlog, sync.
 */
#pragma once

#include "common/log.h"
#include "redundancy/raid/header.h"
#include "redundancy/raid/parity.h"

struct member {
    struct device *device; /* NULL when missing */
    uint64_t disk_id;
    enum raid_member_health health;
    uint64_t rebuilt_rows;
    uint64_t flushed_rebuilt_rows;
    uint32_t next_slot; /* the header slot that does not hold its newest */
    uint32_t requests;  /* in flight */
    bool unflushed;
    bool failing; /* but kept, since the RAID cannot do without it */
    uint64_t read_bytes;
    uint64_t written_bytes;
    uint64_t reads;
    uint64_t writes;
    uint64_t io_errors;
};

struct region {
    enum intent intent;
    enum intent stored_intent; /* the members hold at least this */
    bool unsynced;             /* its parity is not trusted */
    bool damaged;              /* it may hold lost sectors */
    bool counted;              /* `lost_sectors` is exact */
    uint32_t writers;          /* that keep its intent up */
    uint32_t landing;          /* of those, the ones that are past waiting for it */
    uint64_t written_tick;
    uint64_t written_ns;
    uint64_t lost_sectors;
};

/* A pass over one region, done in pieces. `active` is cleared to make it start again. */
struct region_pass {
    bool active;
    uint32_t region;
    uint64_t next_row;
    uint64_t lost_sectors;
};

struct member_journal {
    struct range_lock turn;
    uint64_t epoch;
    uint64_t used_bytes;
    uint32_t writers;
    bool spoiled; /* it may hold a record that must not be followed by another */
};

struct raid {
    struct device device;
    struct runtime *runtime;
    struct raid_layout layout;
    struct parity_code code;
    struct uuid uuid;
    uint64_t salt;

    struct range_lock maintenance;
    struct range_lock rows;
    struct range_lock lowering;
    struct range_lock backlog_turn;
    struct range_lock sync;
    pthread_mutex_t mutex;
    pthread_cond_t changed;

    struct member members[RAID_MAX_MEMBERS];
    struct backlog_write *backlog;
    struct member_journal journal;
    bool absent_may_return; /* until a header is stored */
    bool halted;            /* only a restart can tell what the members hold */

    /* Header writes are numbered from 1 in each run. */
    uint64_t generation;
    uint64_t floor_generation;
    uint64_t rival_generation; /* the highest that any member may hold, even an absent one */
    bool has_stored;           /* this run has written a generation to all the members in use */
    uint64_t headers_begun;
    uint64_t header_stored;
    uint64_t header_for_writes;  /* must be stored before anything is written */
    uint64_t header_for_flushes; /* and this, before a write or a flush succeeds */
    uint64_t stamp;
    bool stamped;

    uint64_t tick; /* orders writes against flushes */
    uint64_t flushed_tick;
    uint64_t flush_losses; /* failed flushes that left writes in doubt */
    bool doubted_absent;   /* an absent member has been counted among them */
    uint64_t flush_losses_reported;
    uint64_t flush_losses_heeded; /* the client has flushed again since their report */

    struct keeper *keeper;
    struct keeper_mark mark;
    bool awaits_keeper;

    struct region regions[MAX_REGIONS];
    uint32_t unsynced_regions;
    uint64_t written_ns;
    uint64_t lowered_ns;
    uint64_t rows_since_lowering;
    bool lowered;
    bool exposed; /* a member has gone out since the intents were last lowered */
    struct region_pass resync;
    struct region_pass census;
    uint64_t rebuild_saved_ns;
    uint64_t retry_ns; /* background work rests until then */
    struct raid_scrub_status scrub;
    uint32_t logged_mismatches; /* since the last scrub began */
    struct log_limit error_limit;
    struct log_limit loss_limit;

    _Atomic bool interrupted;
    _Atomic uint64_t client_requests;
    _Atomic uint64_t full_stripe_writes;
    _Atomic uint64_t read_modify_writes;
    _Atomic uint64_t reconstruct_writes;
    _Atomic uint64_t reconstructed_blocks;
};

/* The rest need the mutex. */

static inline mask_t members_with(const struct raid *raid, enum raid_member_health health)
{
    mask_t members = 0;
    for (uint32_t i = 0; i < raid->layout.members; i++)
        members |= raid->members[i].health == health ? mask_of(i) : 0;
    return members;
}

/* The members that take writes. */
static inline mask_t members_in_use(const struct raid *raid)
{
    return members_with(raid, RAID_MEMBER_ONLINE) | members_with(raid, RAID_MEMBER_REBUILDING);
}

static inline uint32_t members_short(const struct raid *raid)
{
    return raid->layout.members - mask_count(members_with(raid, RAID_MEMBER_ONLINE));
}

static inline bool member_holds_row(const struct member *member, uint64_t row)
{
    return member->health == RAID_MEMBER_ONLINE ||
           (member->health == RAID_MEMBER_REBUILDING && row < member->rebuilt_rows);
}

static inline void require_header(struct raid *raid)
{
    raid->header_for_writes = raid->headers_begun + 1;
}

static inline void require_header_urgently(struct raid *raid)
{
    raid->header_for_writes = raid->header_for_flushes = raid->headers_begun + 1;
}
