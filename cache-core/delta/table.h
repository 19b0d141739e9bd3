/* The table maps a cell to its newest record in a log. The caller locks.
 *
 * Entries are chained by stripe, so that finding those of a row or a band is one short walk.
 * Pointers to them last until the next put.
 */
#pragma once

#include <stddef.h>

#include "redundancy/raid/layout.h"

struct delta_entry {
    uint64_t row;
    uint64_t position;
    uint64_t base_hash;
    uint32_t next;
    uint16_t size_bytes; /* of the record; 0 in a free entry */
    uint8_t column;
    bool stale : 1;    /* parity still reflects the base; otherwise the delta only serves reads */
    bool unshared : 1; /* the cache does not hold the base */
};

struct delta_table {
    const struct raid_layout *layout;
    struct delta_entry *entries;
    uint32_t *buckets;
    uint32_t capacity;
    uint32_t free;
    uint64_t count;
    uint64_t bytes;
    uint64_t stale_count;
    uint64_t stale_bytes;
    uint64_t stale_stripes;
    uint32_t stale_in_region[MAX_REGIONS];
};

void table_init(struct delta_table *table, const struct raid_layout *layout);
/* Removes every entry, and gives the memory back. */
void table_clear(struct delta_table *table);

struct delta_entry *table_find(struct delta_table *table, struct cell cell);

/* Adds or replaces a stale delta. Returns false when memory ran out. */
bool table_put(struct delta_table *table, struct cell cell, uint64_t position, size_t size_bytes,
               uint64_t base_hash);
/* Notes that parity has caught up with it. */
void table_settle(struct delta_table *table, struct delta_entry *entry);
void table_remove(struct delta_table *table, struct delta_entry *entry);

/* Give the entries of some rows of one stripe, and all entries, after `entry` or from the start. */
struct delta_entry *table_next_in_rows(struct delta_table *table, uint64_t first_row, mask_t rows,
                                       const struct delta_entry *entry);
struct delta_entry *table_next(struct delta_table *table, const struct delta_entry *entry);

/* The entry in hand may be removed. */
#define TABLE_EACH_IN_ROWS(entry, table, first_row, rows)                                          \
    for (struct delta_entry * entry, *after = table_next_in_rows(table, first_row, rows, NULL);    \
         ((entry) = after) && (after = table_next_in_rows(table, first_row, rows, entry), true);)

#define TABLE_EACH(entry, table)                                                                   \
    for (struct delta_entry *entry = NULL; ((entry) = table_next(table, entry));)
