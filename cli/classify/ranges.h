/* A set of byte ranges. It starts as zero.
 *
 * Adding never fails at the call: running out of room sets `overflowed`, to be checked once.
 */
#pragma once

#include <jansson.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct byte_range {
    uint64_t offset;
    uint64_t size_bytes;
};

struct ranges {
    struct byte_range *items;
    size_t count;
    size_t capacity;
    bool overflowed;
};

static inline uint64_t range_end(struct byte_range range)
{
    return range.offset + range.size_bytes;
}

void ranges_add(struct ranges *ranges, struct byte_range range);
void ranges_add_all(struct ranges *ranges, const struct ranges *more);
void ranges_free(struct ranges *ranges);

/* Widens each range to multiples of `unit_bytes`, then sorts them and joins those that touch. */
void ranges_settle(struct ranges *ranges, uint64_t unit_bytes);

/* The rest take settled sets, and leave them so. */

uint64_t ranges_bytes(const struct ranges *ranges);
/* The index of the first range that ends after `offset`, or the count. */
size_t ranges_first_ending_after(const struct ranges *ranges, uint64_t offset);
/* How many bytes of `range` are in the set. */
uint64_t ranges_overlap(const struct ranges *ranges, struct byte_range range);
void ranges_subtract(struct ranges *ranges, const struct ranges *others);
/* Keeps the lowest `keep_bytes`, and adds what follows to `rest`. */
void ranges_split(struct ranges *ranges, uint64_t keep_bytes, struct ranges *rest);

/* As [[offset, size_bytes], ...]. */
json_t *ranges_to_json(const struct ranges *ranges);
void ranges_add_json(struct ranges *ranges, const json_t *list);
