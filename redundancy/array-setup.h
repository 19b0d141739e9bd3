/* What a caller needs to make an array, to recognise its devices and to open it. */
#pragma once

#include "common/cipher.h"
#include "common/device.h"
#include "common/options.h"

enum {
    /* The SSDs, the log, and room for a replacement beside the SSD that it replaces. */
    MAX_MEMBERS = MAX_SSDS + 2,
    MEMBER_NAME_BYTES = 16,
    /* Devices that have left the array may still be listed. */
    MAX_OFFERED_SSDS = 2 * MAX_MEMBERS,
};

struct uuid {
    uint8_t bytes[16];
};

struct format_request {
    struct runtime *runtime;
    struct device *const *ssds; /* become ssd0, ssd1, ... */
    const char *const *domains; /* a failure domain or "" for each SSD; may be NULL */
    uint32_t ssd_count;
    uint64_t chunk_bytes;       /* a power of two from 16 KiB to 8 MiB; 0: chosen by size */
    uint64_t journal_bytes;     /* 0: chosen by size */
    const struct user_key *key; /* NULL: not encrypted */
};

/* The shape that an array of given SSDs has. */
struct array_plan {
    uint64_t chunk_bytes;
    uint64_t journal_bytes;
    uint64_t flash_bytes; /* all the chunks */
};

/* Does no I/O: of the devices, only `path` and `size_bytes` are used. */
int array_plan(const struct format_request *request, struct array_plan *plan, struct error *error);

/* Overwrites whatever the devices hold. After a power cut part-way, they open as the old array,
 * as the new one, or not at all. */
int array_format(const struct format_request *request, struct uuid *uuid, struct error *error);

struct member_label {
    struct uuid array;
    char name[MEMBER_NAME_BYTES]; /* "ssd0", or "log" */
    bool encrypted;
};

/* Returns -ENODATA for a device of no array, -EBADMSG if its superblocks are damaged, and
 * -EPROTONOSUPPORT for a newer format. */
int array_read_label(struct device *device, struct member_label *label, struct error *error);

/* The facts about an array that must outlive all of its SSDs. All zero until first saved. */
struct array_facts {
    uint64_t highest_epoch;   /* no superblock has a later membership epoch */
    uint64_t written_epoch;   /* clients have written in this epoch ... */
    uint32_t written_members; /* ... to these members, one bit each; the others are stale */
    /* Their tokens, as another device may have had the same place before; 0 where unknown. */
    uint64_t written_tokens[MAX_MEMBERS];
    /* The backends were written without the array: all that it cached up to this epoch is void. */
    uint64_t abandoned_epoch;
    /* The step before that: its clean blocks are void, and its dirty ones still count. */
    uint64_t clean_void_epoch;
};

struct facts_store {
    /* Gives zeros for an unknown array. */
    int (*load)(struct facts_store *store, const struct uuid *array, struct array_facts *facts);
    /* Atomic, and durable on return. */
    int (*save)(struct facts_store *store, const struct uuid *array,
                const struct array_facts *facts);
};

/* The process that serves an array, as its lease names it. */
struct owner {
    struct uuid boot; /* differs between hosts, and between boots of one host */
    uint32_t pid;
    uint64_t start_ticks;
    char host[64];
};

struct array_setup {
    struct runtime *runtime;
    struct device *const *ssds; /* in any order; each bears a label */
    uint32_t ssd_count;
    struct device *log;         /* may be NULL; one without this array's label is overwritten */
    const struct user_key *key; /* may be NULL */
    struct facts_store *facts;
    struct owner owner;
    /* Asked only about an owner of this same boot. */
    bool (*owner_lives)(const struct owner *owner);
    bool read_only; /* for inspection: nothing is written, and no lease is taken */
};
