/* An appender checksums and encrypts blocks outside the cache's lock, and appends them a few at a
 * time. Calls are not locked. */
#pragma once

#include "cache-core/flash/append.h"
#include "common/scratch.h"

enum {
    APPENDER_BLOCKS = 32
};

struct appender {
    struct cache *cache;
    const struct append *append;
    struct scratch room; /* for encrypted blocks */
    int err;             /* as from append_blocks(); once it is set, blocks are ignored */
    uint32_t count;
    struct new_block blocks[APPENDER_BLOCKS];
};

void appender_begin(struct appender *appender, struct cache *cache, const struct append *append);
/* `plain` must stay as it is until appender_end(). The block's stored form is made here. */
void appender_add(struct appender *appender, const uint8_t *plain, struct new_block block);
/* Appends what is left, and returns the first error. */
int appender_end(struct appender *appender);
