#include "cache-core/delta/table.h"

#include <stdlib.h>
#include <string.h>

#include "common/checksum.h"

#define NO_ENTRY UINT32_MAX

enum {
    FIRST_CAPACITY = 64
};

void table_init(struct delta_table *table, const struct raid_layout *layout)
{
    *table = (struct delta_table){.layout = layout, .free = NO_ENTRY};
}

void table_clear(struct delta_table *table)
{
    free(table->entries);
    free(table->buckets);
    table_init(table, table->layout);
}

static uint64_t stripe_of(const struct delta_table *table, uint64_t row)
{
    return row / table->layout->chunk_rows;
}

static uint32_t *bucket_of(struct delta_table *table, uint64_t row)
{
    return &table->buckets[hash_u64(stripe_of(table, row)) & (table->capacity - 1)];
}

static void link_entry(struct delta_table *table, uint32_t index)
{
    struct delta_entry *entry = &table->entries[index];
    uint32_t *head = entry->size_bytes ? bucket_of(table, entry->row) : &table->free;

    entry->next = *head;
    *head = index;
}

static bool grow(struct delta_table *table)
{
    uint32_t capacity = table->capacity ? 2 * table->capacity : FIRST_CAPACITY;
    struct delta_entry *entries = reallocarray(table->entries, capacity, sizeof(*entries));
    if (!entries)
        return false;
    table->entries = entries;

    uint32_t *buckets = reallocarray(table->buckets, capacity, sizeof(*buckets));
    if (!buckets)
        return false;
    table->buckets = memset(buckets, 0xff, capacity * sizeof(*buckets));

    memset(entries + table->capacity, 0, (capacity - table->capacity) * sizeof(*entries));
    table->capacity = capacity;
    for (uint32_t index = capacity; index-- > 0;)
        link_entry(table, index);
    return true;
}

struct delta_entry *table_next_in_rows(struct delta_table *table, uint64_t first_row, mask_t rows,
                                       const struct delta_entry *entry)
{
    if (!table->capacity)
        return NULL;

    for (uint32_t index = entry ? entry->next : *bucket_of(table, first_row); index != NO_ENTRY;
         index = table->entries[index].next) {
        uint64_t row = table->entries[index].row - first_row;
        if (row < BAND_MAX_ROWS && rows & mask_of((uint32_t)row))
            return &table->entries[index];
    }
    return NULL;
}

struct delta_entry *table_next(struct delta_table *table, const struct delta_entry *entry)
{
    for (size_t index = entry ? (size_t)(entry - table->entries) + 1 : 0; index < table->capacity;
         index++) {
        if (table->entries[index].size_bytes)
            return &table->entries[index];
    }
    return NULL;
}

struct delta_entry *table_find(struct delta_table *table, struct cell cell)
{
    struct delta_entry *entry = NULL;
    while ((entry = table_next_in_rows(table, cell.row, 1, entry)) && entry->column != cell.column)
        continue;
    return entry;
}

static bool stripe_is_stale(struct delta_table *table, uint64_t row)
{
    for (uint32_t index = *bucket_of(table, row); index != NO_ENTRY;
         index = table->entries[index].next) {
        const struct delta_entry *entry = &table->entries[index];
        if (entry->stale && stripe_of(table, entry->row) == stripe_of(table, row))
            return true;
    }
    return false;
}

void table_settle(struct delta_table *table, struct delta_entry *entry)
{
    if (!entry->stale)
        return;
    entry->stale = false;
    table->stale_count--;
    table->stale_bytes -= entry->size_bytes;
    table->stale_stripes -= !stripe_is_stale(table, entry->row);
    table->stale_in_region[layout_region(table->layout, entry->row)]--;
}

void table_remove(struct delta_table *table, struct delta_entry *entry)
{
    uint32_t index = (uint32_t)(entry - table->entries);
    uint32_t *link = bucket_of(table, entry->row);

    table_settle(table, entry);
    while (*link != index)
        link = &table->entries[*link].next;
    *link = entry->next;

    table->count--;
    table->bytes -= entry->size_bytes;
    entry->size_bytes = 0;
    link_entry(table, index);
}

bool table_put(struct delta_table *table, struct cell cell, uint64_t position, size_t size_bytes,
               uint64_t base_hash)
{
    struct delta_entry *old = table_find(table, cell);
    if (old)
        table_remove(table, old);
    if (table->free == NO_ENTRY && !grow(table))
        return false;

    uint32_t index = table->free;
    table->free = table->entries[index].next;
    table->entries[index] = (struct delta_entry){.row = cell.row,
                                                 .position = position,
                                                 .base_hash = base_hash,
                                                 .size_bytes = (uint16_t)size_bytes,
                                                 .column = (uint8_t)cell.column,
                                                 .stale = true};
    table->count++;
    table->bytes += size_bytes;
    table->stale_count++;
    table->stale_bytes += size_bytes;
    table->stale_stripes += !stripe_is_stale(table, cell.row);
    table->stale_in_region[layout_region(table->layout, cell.row)]++;
    link_entry(table, index);
    return true;
}
