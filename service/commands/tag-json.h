/* Tags, between their form in a control message and the engine's. */
#pragma once

#include <jansson.h>

#include "cache-core/tag.h"
#include "common/error.h"

/* Reads a request's groups, for a volume of that size, into memory that the caller frees. */
int tags_parse(const json_t *groups, uint64_t volume_bytes, struct tag **tags, size_t *count,
               struct error *error);
/* Turns an array of strings into a bit for each enum tag_source. */
int tags_parse_sources(const json_t *names, uint32_t *sources, struct error *error);

json_t *tags_describe(const struct tag *tags, size_t count);
