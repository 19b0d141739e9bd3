/* A volume's tags: a sorted list of ranges that do not overlap. */
#pragma once

#include "cache-core/volume/volume.h"

enum {
    MAX_TAGS = 1 << 22
};

bool tag_is_valid(const struct tag *tag);

/* Lays `tags` over those of `old` whose source is not in the mask `replace_sources`, and clips all
 * to the volume. The result's items are for free(). */
int tags_overlay(const struct tag_list *old, const struct tag *tags, size_t count,
                 uint32_t replace_sources, uint64_t volume_bytes, struct tag_list *result);

/* Locked. The first tag that ends after the offset, or NULL. */
const struct tag *tags_next(const struct volume *volume, uint64_t offset);
/* Locked. The tag on a block, or NULL. */
const struct tag *tags_on(const struct cache *cache, block_key_t key);
/* Locked. A class, or TAG_UNSET. */
uint8_t tags_class_of(const struct cache *cache, block_key_t key);
