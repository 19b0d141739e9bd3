/* The superblock names an array, its members and the start of its journal.
 *
 * Every member has two copies of it, which are written one after the other. See docs/format.md.
 */
#pragma once

#include "common/units.h"
#include "redundancy/array-setup.h"

#define SUPERBLOCK_COPIES 2U
#define SUPERBLOCK_SPACING_BYTES (32 * KIB)
#define JOURNAL_OFFSET (64 * KIB)
#define MIN_CHUNK_BYTES (16 * KIB)
#define MAX_CHUNK_BYTES (8 * MIB)
#define MIN_JOURNAL_BYTES (256 * KIB)
#define MAX_JOURNAL_BYTES (256 * GIB)
#define MAX_MEMBER_CHUNKS (UINT32_C(1) << 27)
/* What a snapshot in the journal takes for each chunk, besides a bit for each of its blocks. */
#define SNAPSHOT_CHUNK_BYTES 48U
/* Slots have 32 bits. */
#define MAX_FLASH_BYTES (15 * TIB)

/*            add                   journal complete            remove
 *  UNUSED ---------> JOINING ---------------------> ONLINE ------------> LEAVING
 *     ^                 ^ returns                     | fails               | empty
 *     |                 +------------- OUT <----------+                     |
 *     |   no chunk left                 | remove, replace                   |
 *     +-------------------- RETIRED <---+-----------------------------------+
 */
enum member_state {
    MEMBER_UNUSED,
    MEMBER_JOINING,
    MEMBER_ONLINE,
    MEMBER_LEAVING,
    MEMBER_OUT,
    MEMBER_RETIRED,
};

struct member_record {
    enum member_state state;
    bool is_log;
    bool filling;    /* it is new, and data is being moved to it */
    uint16_t number; /* in its name */
    uint32_t chunks;
    uint64_t token;        /* tells it from other devices that have had its place in the table */
    uint64_t joined_epoch; /* 0 until it has first been online */
    /* It may lack what was written in rounds after the first of these, up to the second. */
    uint64_t doubt_after_round;
    uint64_t doubt_until_round;
    char domain[DOMAIN_NAME_BYTES];
};

/* Where the journal starts, and how far it is known to reach. */
struct journal_anchor {
    uint64_t log_id; /* new at every start */
    uint64_t start_page;
    uint64_t confirmed_page; /* all pages before it were flushed to every online member */
    uint64_t confirmed_round;
};

struct superblock {
    struct uuid uuid;
    uint32_t self;       /* the member that holds this copy */
    uint64_t epoch;      /* rises when the members change */
    uint64_t generation; /* rises with every write */
    uint64_t chunk_bytes;
    uint64_t journal_bytes;
    uint64_t first_chunks; /* as formatted; they decide the size of staging */
    uint64_t peak_chunks;  /* the most that the array has ever had */
    uint32_t ring_chunks;  /* a member of this many chunks has ring_points points on the ring */
    uint32_t ring_points;
    struct journal_anchor anchor;
    uint64_t scrubbed_s; /* when the last scrub ended, by the wall clock */
    bool owned;          /* false after a clean stop */
    struct owner owner;
    uint64_t lease_id;
    bool encrypted;
    struct wrapped_key wrapped_key;
    struct member_record members[MAX_MEMBERS];
};

static inline uint64_t superblock_data_offset(const struct superblock *superblock)
{
    return JOURNAL_OFFSET + superblock->journal_bytes;
}

/* How many whole chunks fit on a device. */
uint32_t superblock_chunks_on(const struct superblock *superblock, uint64_t size_bytes);
void superblock_member_name(const struct member_record *member, char name[MEMBER_NAME_BYTES]);
/* True if it holds the whole journal: it is online or leaving. */
bool superblock_member_is_complete(const struct member_record *member);
bool superblock_is_newer(const struct superblock *a, const struct superblock *b);

/* `cipher` is NULL for an array that is not encrypted. */
void superblock_encode(const struct superblock *superblock, struct cipher *cipher, uint8_t *block);
/* Authenticates it only if `cipher` is given. Errors are as for array_read_label(). */
int superblock_decode(const uint8_t *block, const struct cipher *cipher,
                      struct superblock *superblock);

struct superblock_copies {
    uint32_t newer;
    bool hidden; /* the other could not be read, and may be newer still */
};

/* Gives the device's newer copy. `copies` may be NULL. */
int superblock_read(struct device *device, const struct cipher *cipher,
                    struct superblock *superblock, struct superblock_copies *copies,
                    struct error *error);
/* True if superblock_read() failed for errors that may hide a good superblock. */
bool superblock_is_unknown(int err, const struct superblock_copies *copies);
/* Durably erases the superblocks, and the places where other formats keep their signatures. */
int superblock_erase(struct device *device);
