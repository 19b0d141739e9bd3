/* Reads the fields of a server's reply. One that is absent, or of an absent object, is 0 or "". */
#pragma once

#include <jansson.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#include "common/size.h"
#include "service/json.h"

static inline struct size_text json_size_at(const json_t *object, const char *key)
{
    return size_format(json_u64_at(object, key));
}

static inline bool json_flag_at(const json_t *object, const char *key)
{
    return json_is_true(json_object_get(object, key));
}

static inline bool json_text_is(const json_t *object, const char *key, const char *text)
{
    return strcmp(json_text_at(object, key), text) == 0;
}

/* NULL also for a JSON null. */
static inline json_t *json_child(const json_t *object, const char *key)
{
    json_t *value = json_object_get(object, key);
    return json_is_object(value) ? value : NULL;
}

/* The sum of a field over the objects of a list. */
static inline uint64_t json_sum_over(const json_t *object, const char *list, const char *key)
{
    const json_t *items = json_object_get(object, list);
    uint64_t sum = 0;
    for (size_t i = 0; i < json_array_size(items); i++)
        sum += json_u64_at(json_array_get(items, i), key);
    return sum;
}

/* A part of a pair such as [offset, size_bytes]. */
static inline uint64_t json_u64_of_pair(const json_t *pair, size_t part)
{
    return (uint64_t)json_integer_value(json_array_get(pair, part));
}

/* How many of one kind of request took at most `bound_ns`, by its histogram. */
static inline uint64_t requests_within(const json_t *requests, uint64_t bound_ns)
{
    const json_t *buckets = json_object_get(requests, "histogram");
    uint64_t count = 0;
    for (size_t i = 0; i < json_array_size(buckets); i++)
        if (json_u64_of_pair(json_array_get(buckets, i), 0) <= bound_ns)
            count += json_u64_of_pair(json_array_get(buckets, i), 1);
    return count;
}

/* The object of a list that has this name, or NULL. */
static inline json_t *json_named(const json_t *object, const char *list, const char *name)
{
    const json_t *items = json_object_get(object, list);
    for (size_t i = 0; i < json_array_size(items); i++)
        if (json_text_is(json_array_get(items, i), "name", name))
            return json_array_get(items, i);
    return NULL;
}

/* Without a name, the only volume, or else the one with the empty name. NULL if there is none. */
static inline const json_t *volume_named_or_only(const json_t *status, const char *name)
{
    const json_t *volumes = json_object_get(status, "volumes");
    if (!name && json_array_size(volumes) == 1)
        return json_array_get(volumes, 0);
    return json_named(status, "volumes", name ? name : "");
}

/* How much of a RAID member its rebuild must write. */
static inline uint64_t member_bytes(const json_t *status, const json_t *member)
{
    const json_t *volume = json_named(status, "volumes", json_text_at(member, "volume"));
    return json_u64_at(json_child(volume, "raid"), "member_bytes");
}
