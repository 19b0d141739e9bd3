#include "cli/classify/ext-io.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* libext2fs gives an I/O manager's open() nothing but a name. */
static struct ext_source *opening;
static struct struct_io_manager manager;

static errcode_t open_channel(const char *name, int flags, io_channel *result)
{
    (void)name;
    if (flags & IO_FLAG_RW)
        return EXT2_ET_RO_FILSYS;

    io_channel channel = malloc(sizeof(*channel));
    if (!channel)
        return EXT2_ET_NO_MEMORY;
    *channel = (struct struct_io_channel){
        .magic = EXT2_ET_MAGIC_IO_CHANNEL,
        .manager = &manager,
        .block_size = EXT2_MIN_BLOCK_SIZE,
        .refcount = 1,
        .private_data = opening,
    };
    *result = channel;
    return 0;
}

static errcode_t close_channel(io_channel channel)
{
    if (--channel->refcount == 0)
        free(channel);
    return 0;
}

static errcode_t set_block_size(io_channel channel, int block_bytes)
{
    channel->block_size = block_bytes;
    return 0;
}

/* A negative count is a number of bytes. */
static errcode_t read_blocks64(io_channel channel, unsigned long long block, int count, void *data)
{
    struct ext_source *source = channel->private_data;
    uint64_t block_bytes = (uint64_t)channel->block_size;
    uint64_t size_bytes = count < 0 ? (uint64_t)(-(int64_t)count) : (uint64_t)count * block_bytes;
    uint64_t limit = source->range.size_bytes;

    memset(data, 0, size_bytes);
    if (block > limit / block_bytes || size_bytes > limit - block * block_bytes)
        return EXT2_ET_BAD_BLOCK_NUM;
    if (source->reads_left == 0)
        return EXT2_ET_DIR_CORRUPTED;
    source->reads_left--;

    uint64_t offset = source->range.offset + block * block_bytes;
    return device_read(source->device, data, size_bytes, offset) ? EIO : 0;
}

static errcode_t read_blocks(io_channel channel, unsigned long block, int count, void *data)
{
    return read_blocks64(channel, block, count, data);
}

static errcode_t refuse_write(io_channel channel, unsigned long block, int count, const void *data)
{
    (void)channel;
    (void)block;
    (void)count;
    (void)data;
    return EXT2_ET_RO_FILSYS;
}

static errcode_t flush_nothing(io_channel channel)
{
    (void)channel;
    return 0;
}

static struct struct_io_manager manager = {
    .magic = EXT2_ET_MAGIC_IO_MANAGER,
    .name = "Larder device",
    .open = open_channel,
    .close = close_channel,
    .set_blksize = set_block_size,
    .read_blk = read_blocks,
    .read_blk64 = read_blocks64,
    .write_blk = refuse_write,
    .flush = flush_nothing,
};

errcode_t ext_io_open(struct ext_source *source, int flags, ext2_filsys *fs)
{
    opening = source;
    errcode_t code = ext2fs_open2("volume", NULL, flags, 0, 0, &manager, fs);
    opening = NULL;
    return code;
}
