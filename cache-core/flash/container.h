/* Containers and their strips: what each holds, its class, and when its chunks may be reused.
 *
 *   FREE -> OPEN -> SEALED -> settled (its last round is durable) -> RETIRED -> FREE
 *
 * Calls are locked, except that a reader inside a grace period may follow a slot that it found to
 * its strip, container and layout.
 */
#pragma once

#include <stdatomic.h>

#include "cache-core/cache.h"
#include "redundancy/placement.h"

/* Blocks that should share a fate go to the same open container. */
enum stream {
    STREAM_CLEAN_COLD,
    STREAM_CLEAN_HOT,
    STREAM_DIRTY_COLD,
    STREAM_DIRTY_HOT,
    STREAM_SHELF,
    STREAM_TAGGED_0,
    STREAM_TAGGED_1,
    STREAM_TAGGED_2,
    STREAM_TAGGED_2_DIRTY,
    STREAM_TAGGED_3,
    STREAM_TAGGED_3_DIRTY,
    STREAM_COUNT,
};

struct stream_kind {
    uint8_t tagged_class; /* or TAG_UNSET */
    bool takes_dirty;
    bool hot;
};
extern const struct stream_kind stream_kinds[STREAM_COUNT];

enum container_state {
    CONTAINER_FREE,
    CONTAINER_OPEN,
    CONTAINER_SEALED,
    CONTAINER_RETIRED,
};

struct container {
    struct layout *_Atomic layout;
    uint64_t serial; /* never used twice */
    uint64_t sealed_round;
    uint64_t dirty_volumes; /* a bit for each volume, modulo 64, that may have dirty blocks here */
    struct list dirty_link; /* the containers with dirty blocks, oldest first */
    uint64_t dirty_number;  /* rises along that list */
    container_id_t next_changed;
    uint32_t strips[MAX_STRIPS];
    _Atomic uint32_t reads; /* decays */
    uint16_t occupied;
    uint16_t dirty; /* the lost ones too */
    uint16_t lost;
    uint16_t pinned;
    uint8_t state;  /* enum container_state */
    uint8_t stream; /* enum stream */
    bool hot;       /* in class 2 for how much it is read */
    bool busy;      /* one thread is reclaiming or restoring it, and it alone changes the layout */
    bool changed;   /* it waits for containers_settle() */
    bool suspect;   /* a lost block has been found, which chunks made meanwhile do not have */
    bool unsummarised; /* it was open at a crash, and a read-only start has left it so */
};

#define NO_BUFFER UINT16_MAX

struct strip {
    container_id_t container;
    _Atomic uint16_t buffer; /* where it is staged, or NO_BUFFER */
    uint8_t position;        /* in its container */
    bool in_use;
};

struct containers *containers_create(const struct geometry *geometry);
void containers_free(struct containers *containers);

struct container *container_at(const struct cache *cache, container_id_t id);
struct strip *strip_at(const struct cache *cache, uint32_t strip);
container_id_t container_id(const struct cache *cache, const struct container *container);
/* Every container, and every strip, that has been used has a lower number. */
uint32_t containers_end(const struct cache *cache);
uint32_t strips_end(const struct cache *cache);
struct list *containers_dirty(const struct cache *cache);

static inline uint64_t container_volume_bit(uint32_t volume_id)
{
    return UINT64_C(1) << volume_id % 64;
}

static inline uint32_t slot_strip(const struct cache *cache, slot_t slot)
{
    return slot >> cache->geometry.strip_shift;
}

static inline uint32_t slot_row(const struct cache *cache, slot_t slot)
{
    return slot & (cache->geometry.rows - 1);
}

static inline slot_t make_slot(const struct cache *cache, uint32_t strip, uint32_t row)
{
    return strip << cache->geometry.strip_shift | row;
}

static inline container_id_t slot_container_id(const struct cache *cache, slot_t slot)
{
    return strip_at(cache, slot_strip(cache, slot))->container;
}

static inline struct container *slot_container(const struct cache *cache, slot_t slot)
{
    return container_at(cache, slot_container_id(cache, slot));
}

static inline bool container_in_use(const struct container *container)
{
    return container->state == CONTAINER_OPEN || container->state == CONTAINER_SEALED;
}

/* The container's data slots are numbered from 0 to container_slots() - 1. */
static inline uint32_t container_slots(const struct cache *cache, const struct container *container)
{
    return container->layout->strips * cache->geometry.data_rows;
}

static inline slot_t container_slot(const struct cache *cache, const struct container *container,
                                    uint32_t number)
{
    return make_slot(cache, container->strips[number / cache->geometry.data_rows],
                     number % cache->geometry.data_rows);
}

/* From any thread. A lost count does not matter, and a locked add would slow every hit. */
static inline void container_note_read(struct container *container)
{
    uint32_t reads = atomic_load_explicit(&container->reads, memory_order_relaxed);
    atomic_store_explicit(&container->reads, reads + (reads < UINT32_MAX), memory_order_relaxed);
}

/* True if it is sealed, on flash, and no one's. */
bool container_is_available(const struct cache *cache, const struct container *container);
/* Makes an available container the caller's, or gives it back. */
void container_take(struct container *container);
void container_let_go(struct cache *cache, struct container *container);
/* A bit for each strip that holds a block. */
uint32_t container_live_strips(const struct cache *cache, const struct container *container);

/* The next container's serial. */
uint64_t containers_next_serial(const struct cache *cache);
/* Makes an open container whose layout is `draft`, of one strip. NULL if there is no room. */
struct container *container_open(struct cache *cache, enum stream stream,
                                 const struct layout *draft);
/* Publishes a layout, giving a number to a strip that is new in it. Chunks that it no longer has
 * are reused once the open round is durable and no read is in them. The caller records it. */
int container_set_layout(struct cache *cache, struct container *container,
                         const struct layout *draft);
/* For a sealed container that is empty. Records it. */
int container_retire(struct cache *cache, struct container *container);
/* Hands a sealed container to the policy. */
void container_announce(struct cache *cache, const struct container *container);

/* Reuses what has been retired long enough. Returns the round that the rest waits for, or 0. */
uint64_t containers_collect(struct cache *cache);

/* The container has become empty or clean. */
void container_note_change(struct cache *cache, struct container *container);
/* Takes one such container off the list, or returns NULL. Those on their way to flash stay on. */
struct container *containers_take_changed(struct cache *cache);
