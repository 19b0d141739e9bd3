/* The journal's records. Each states a result, not a step, so that it may be repeated, and so that
 * replay can start anywhere that a snapshot follows. See docs/format.md.
 *
 * The calls that record are locked, and need room in the open round: see commit_make_room().
 */
#pragma once

#include "cache-core/flash/container.h"
#include "cache-core/flash/index.h"
#include "cache-core/volume/volume.h"

enum {
    /* What one step may record after commit_make_room(). */
    MAX_STEP_BYTES = 2048,
    TAGS_PER_RECORD = 64,
    TAG_RECORD_BYTES = 21,
    VOLUME_RECORD_BYTES = 200, /* with write intents, and a name of ordinary length */
    MAX_PRESENT_BYTES = MAX_CHUNK_BYTES / BLOCK_BYTES / 8,
};

enum record_type {
    RECORD_ENTRY = 1,
    RECORD_KILL,
    RECORD_CLEAN,
    RECORD_PRESENT,
    RECORD_PLACE,
    RECORD_FREE,
    RECORD_VOLUME,
    RECORD_FORGET,
    RECORD_TAGS,
    RECORD_WEAR,
};

/* Goes with an entry whose data is written by the same round. */
struct succession {
    slot_t old;    /* the slot that it supersedes, or NO_SLOT */
    bool keep_old; /* that stays dirty, for ordered mode */
};

struct entry_record {
    struct entry entry;
    bool fresh;
    struct succession succession;
    bool has_epoch;
    uint32_t epoch;
    struct seal seal;
};

struct present_record {
    uint32_t strip;
    uint8_t rows[MAX_PRESENT_BYTES]; /* a bit for each clean block that its summary describes */
};

struct place_record {
    container_id_t id;
    bool fresh; /* some of its chunks are written by the same round */
    struct container fields;
    union layout_draft draft;
};

struct tags_record {
    uint32_t volume;
    uint32_t total;
    uint32_t first;
    uint32_t count;
    struct tag tags[TAGS_PER_RECORD];
};

struct record {
    enum record_type type;
    union {
        struct entry_record entry;
        struct slot_run slots; /* for a kill or a clean mark */
        struct present_record present;
        struct place_record place;   /* for a free, its id alone */
        struct volume_record volume; /* for a forget, its id alone */
        struct tags_record tags;
        struct wear_account wear;
    };
};

/* The size of an entry in a snapshot, with the epoch that a checkpoint may give it at any time. */
size_t record_entry_bytes(const struct cache *cache);

/* `succession` is NULL for a slot whose data has not changed. */
void record_entry(struct cache *cache, const struct entry *entry,
                  const struct succession *succession);
void record_kill(struct cache *cache, slot_t first, uint32_t count);
void record_clean(struct cache *cache, slot_t slot);
void record_present(struct cache *cache, const struct present_record *present);
void record_place(struct cache *cache, const struct container *container, bool fresh);
void record_free(struct cache *cache, container_id_t id);
void record_volume(struct cache *cache, const struct volume_record *volume);
void record_forget(struct cache *cache, uint32_t volume);
/* A part of a volume's list. The list takes effect with its last part. */
void record_tags(struct cache *cache, uint32_t volume, const struct tag *tags, uint32_t total,
                 uint32_t first, uint32_t count);
void record_wear(struct cache *cache);

/* Takes the next record, checking that all it names lies within the cache. False if malformed. */
bool record_decode(const struct cache *cache, struct decoder *in, struct record *record);
