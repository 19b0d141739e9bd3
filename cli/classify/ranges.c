#include "cli/classify/ranges.h"

#include <stdlib.h>

#include "common/units.h"

/* Bounds the memory that a hostile file system can make us take. */
#define MAX_RANGES ((size_t)1 << 24)

static bool make_room(struct ranges *ranges)
{
    if (ranges->count < ranges->capacity)
        return true;

    size_t capacity = ranges->capacity ? 2 * ranges->capacity : 64;
    if (capacity > MAX_RANGES)
        return false;
    struct byte_range *items = reallocarray(ranges->items, capacity, sizeof(*items));
    if (!items)
        return false;
    ranges->items = items;
    ranges->capacity = capacity;
    return true;
}

void ranges_add(struct ranges *ranges, struct byte_range range)
{
    if (range.size_bytes == 0)
        return;
    if (ranges->count > 0 && range_end(ranges->items[ranges->count - 1]) == range.offset)
        ranges->items[ranges->count - 1].size_bytes += range.size_bytes;
    else if (make_room(ranges))
        ranges->items[ranges->count++] = range;
    else
        ranges->overflowed = true;
}

void ranges_add_all(struct ranges *ranges, const struct ranges *more)
{
    for (size_t i = 0; i < more->count; i++)
        ranges_add(ranges, more->items[i]);
    ranges->overflowed |= more->overflowed;
}

void ranges_free(struct ranges *ranges)
{
    free(ranges->items);
    *ranges = (struct ranges){0};
}

static int compare_offsets(const void *left, const void *right)
{
    const struct byte_range *a = left;
    const struct byte_range *b = right;
    return (a->offset > b->offset) - (a->offset < b->offset);
}

void ranges_settle(struct ranges *ranges, uint64_t unit_bytes)
{
    if (ranges->count == 0)
        return;
    qsort(ranges->items, ranges->count, sizeof(*ranges->items), compare_offsets);

    size_t kept = 0;
    for (size_t i = 0; i < ranges->count; i++) {
        uint64_t start = round_down(ranges->items[i].offset, unit_bytes);
        uint64_t end = round_up(range_end(ranges->items[i]), unit_bytes);
        if (kept > 0 && start <= range_end(ranges->items[kept - 1])) {
            kept--;
            start = ranges->items[kept].offset;
            end = max_u64(end, range_end(ranges->items[kept]));
        }
        ranges->items[kept++] = (struct byte_range){start, end - start};
    }
    ranges->count = kept;
}

uint64_t ranges_bytes(const struct ranges *ranges)
{
    uint64_t bytes = 0;
    for (size_t i = 0; i < ranges->count; i++)
        bytes += ranges->items[i].size_bytes;
    return bytes;
}

size_t ranges_first_ending_after(const struct ranges *ranges, uint64_t offset)
{
    size_t low = 0;
    size_t high = ranges->count;
    while (low < high) {
        size_t middle = low + (high - low) / 2;
        if (range_end(ranges->items[middle]) > offset)
            high = middle;
        else
            low = middle + 1;
    }
    return low;
}

uint64_t ranges_overlap(const struct ranges *ranges, struct byte_range range)
{
    uint64_t bytes = 0;
    for (size_t i = ranges_first_ending_after(ranges, range.offset);
         i < ranges->count && ranges->items[i].offset < range_end(range); i++) {
        bytes += min_u64(range_end(ranges->items[i]), range_end(range)) -
                 max_u64(ranges->items[i].offset, range.offset);
    }
    return bytes;
}

void ranges_subtract(struct ranges *ranges, const struct ranges *others)
{
    struct ranges left = {.overflowed = ranges->overflowed || others->overflowed};
    for (size_t i = 0; i < ranges->count; i++) {
        uint64_t at = ranges->items[i].offset;
        uint64_t end = range_end(ranges->items[i]);
        for (size_t j = ranges_first_ending_after(others, at);
             j < others->count && others->items[j].offset < end; j++) {
            ranges_add(&left, (struct byte_range){at, minus_u64(others->items[j].offset, at)});
            at = range_end(others->items[j]);
        }
        ranges_add(&left, (struct byte_range){at, minus_u64(end, at)});
    }
    ranges_free(ranges);
    *ranges = left;
}

void ranges_split(struct ranges *ranges, uint64_t keep_bytes, struct ranges *rest)
{
    size_t kept = 0;
    for (size_t i = 0; i < ranges->count; i++) {
        struct byte_range range = ranges->items[i];
        uint64_t head_bytes = min_u64(range.size_bytes, keep_bytes);
        keep_bytes -= head_bytes;
        if (head_bytes > 0)
            ranges->items[kept++].size_bytes = head_bytes;
        ranges_add(rest,
                   (struct byte_range){range.offset + head_bytes, range.size_bytes - head_bytes});
    }
    ranges->count = kept;
}

json_t *ranges_to_json(const struct ranges *ranges)
{
    json_t *list = json_array();
    for (size_t i = 0; i < ranges->count; i++) {
        json_t *pair = json_pack("[II]", (json_int_t)ranges->items[i].offset,
                                 (json_int_t)ranges->items[i].size_bytes);
        if (json_array_append_new(list, pair)) {
            json_decref(list);
            return NULL;
        }
    }
    return list;
}

void ranges_add_json(struct ranges *ranges, const json_t *list)
{
    size_t index;
    const json_t *pair;
    json_array_foreach (list, index, pair) {
        uint64_t offset = (uint64_t)json_integer_value(json_array_get(pair, 0));
        uint64_t size_bytes = (uint64_t)json_integer_value(json_array_get(pair, 1));
        ranges_add(ranges, (struct byte_range){offset, size_bytes});
    }
}
