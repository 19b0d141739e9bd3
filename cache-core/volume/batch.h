/* A batch is the dirty blocks of one volume that destage will write next, sorted by place.
 *
 * It names blocks, not slots, so it stays good while they are overwritten or moved. Calls are
 * locked, and made by the volume's destager.
 */
#pragma once

#include "cache-core/flash/index.h"
#include "cache-core/volume/volume.h"

struct batch_item {
    uint64_t block;
    uint32_t place; /* in the order, if there is one */
    bool filler;    /* clean, and written only to complete a stripe */
    bool written;
    /* The version that was written. */
    slot_t slot;
    uint64_t serial;
};

struct batch {
    uint32_t count;
    uint32_t capacity;
    uint32_t next;
    struct batch_item items[];
};

enum batch_scope {
    BATCH_SETTLED, /* what is on flash already, so that staging can go on absorbing overwrites */
    BATCH_OLDEST,  /* the older half, which frees whole containers */
    BATCH_ALL,
    BATCH_OWED, /* those of the phase before the present one */
};

/* May wait. In ordered mode it takes the oldest epoch, whatever the scope. For free(). */
struct batch *batch_gather(struct volume *volume, enum batch_scope scope);

/* Gives the entry to write for an item. False if there is none any more. */
bool batch_resolve(const struct volume *volume, const struct batch_item *item, struct entry *entry);
