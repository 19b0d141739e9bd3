#include "cache-core/flash/appender.h"

#include <errno.h>

void appender_begin(struct appender *appender, struct cache *cache, const struct append *append)
{
    appender->cache = cache;
    appender->append = append;
    appender->room =
        cache->cipher ? scratch_take(APPENDER_BLOCKS * BLOCK_BYTES) : (struct scratch){0};
    appender->err = cache->cipher && !appender->room.bytes ? -ENOSPC : 0;
    appender->count = 0;
}

static void append_held(struct appender *appender)
{
    if (!appender->err)
        appender->err =
            append_blocks(appender->cache, appender->append, appender->blocks, appender->count);
    appender->count = 0;
}

void appender_add(struct appender *appender, const uint8_t *plain, struct new_block block)
{
    if (appender->err)
        return;

    uint8_t *room = appender->room.bytes;
    codec_store(appender->cache, block.key, plain,
                room ? room + appender->count * BLOCK_BYTES : NULL, &block.stored);
    appender->blocks[appender->count++] = block;
    if (appender->count == APPENDER_BLOCKS)
        append_held(appender);
}

int appender_end(struct appender *appender)
{
    append_held(appender);
    scratch_give_back(&appender->room);
    return appender->err;
}
