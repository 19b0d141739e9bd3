#include "cli/classify/ext.h"

#include <endian.h>
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

#include "common/size.h"
#include "common/units.h"

enum {
    MIN_BLOCKS_PER_GROUP = 256, /* as mke2fs */
    MAX_DESCRIPTOR_BYTES = 1 << 30,
};

static int explain(const struct ext *ext, errcode_t code, const char *where, struct error *error)
{
    const char *name = ext->partition->name;
    if (code == EIO)
        return error_set(error, EIO, "cannot read %s of the file system on %s; see `larder status`",
                         where, name);
    if (code == EXT2_ET_NO_MEMORY || code == ENOMEM)
        return error_set(error, ENOMEM, "out of memory for %s of the file system on %s", where,
                         name);
    if (code == EXT2_ET_UNSUPP_FEATURE || code == EXT2_ET_REV_TOO_HIGH)
        return error_set(error, ENOTSUP,
                         "the file system on %s has features that this libext2fs does not know; "
                         "update e2fsprogs, or mount it and use --mounted",
                         name);
    return error_set(error, EUCLEAN, "the file system on %s is damaged (%s: %s); run e2fsck on it",
                     name, where, code == EUCLEAN ? "a block is used twice" : error_message(code));
}

int ext_check(struct ext *ext, errcode_t code, const char *what, uint64_t number,
              struct error *error)
{
    if (code == 0)
        return 0;
    if (ext->tolerant && code != EXT2_ET_NO_MEMORY) {
        ext->skipped++;
        return 0;
    }
    char where[64];
    (void)snprintf(where, sizeof(where), "%s %" PRIu64, what, number);
    return explain(ext, code, where, error);
}

/* libext2fs allocates by these numbers, so they are checked before it sees them. */
static int check_geometry(const struct ext *ext, const struct ext2_super_block *super,
                          struct error *error)
{
    bool wide = le32toh(super->s_feature_incompat) & EXT4_FEATURE_INCOMPAT_64BIT;
    uint64_t blocks = le32toh(super->s_blocks_count) |
                      (wide ? (uint64_t)le32toh(super->s_blocks_count_hi) << 32 : 0);
    uint64_t descriptor_bytes = wide ? le16toh(super->s_desc_size) : EXT2_MIN_DESC_SIZE;
    uint64_t group_blocks = le32toh(super->s_blocks_per_group);
    uint32_t shift = le32toh(super->s_log_block_size);

    if (shift > EXT2_MAX_BLOCK_LOG_SIZE - EXT2_MIN_BLOCK_LOG_SIZE ||
        group_blocks < MIN_BLOCKS_PER_GROUP)
        return explain(ext, EXT2_ET_CORRUPT_SUPERBLOCK, "the superblock", error);
    if (blocks > ext->source.range.size_bytes >> (EXT2_MIN_BLOCK_LOG_SIZE + shift))
        return error_set(error, EUCLEAN,
                         "the file system on %s is damaged or cut short: it claims more than the "
                         "%s that there are; run e2fsck on it",
                         ext->partition->name, size_format(ext->source.range.size_bytes).text);
    if (blocks / group_blocks * descriptor_bytes > MAX_DESCRIPTOR_BYTES)
        return explain(ext, EXT2_ET_CORRUPT_SUPERBLOCK, "the superblock", error);
    return 0;
}

/* Without a journal, the kernel marks a mounted file system by clearing its valid bit. */
static bool is_mounted(const struct ext2_super_block *super)
{
    return le32toh(super->s_feature_incompat) & EXT3_FEATURE_INCOMPAT_RECOVER ||
           !(le16toh(super->s_state) & EXT2_VALID_FS);
}

static void stay_silent(const char *who, long code, const char *format, va_list arguments)
{
    (void)who;
    (void)code;
    (void)format;
    (void)arguments;
}

int ext_open(struct device *device, const struct partition *partition, struct ext *ext,
             struct error *error)
{
    initialize_ext2_error_table();
    /* libext2fs would print a line for each bad block number, beside returning an error. */
    set_com_err_hook(stay_silent);
    *ext =
        (struct ext){.source = {device, partition->range, EXT_ANY_READS}, .partition = partition};

    struct ext2_super_block super;
    if (partition->range.size_bytes < SUPERBLOCK_OFFSET + sizeof(super))
        return explain(ext, EXT2_ET_SHORT_READ, "the superblock", error);
    if (device_read(device, &super, sizeof(super), partition->range.offset + SUPERBLOCK_OFFSET))
        return explain(ext, EIO, "the superblock", error);
    int err = check_geometry(ext, &super, error);
    if (err)
        return err;

    ext->tolerant = is_mounted(&super);
    int flags = EXT2_FLAG_64BITS | EXT2_FLAG_SKIP_MMP;
    if (ext->tolerant)
        flags |= EXT2_FLAG_IGNORE_CSUM_ERRORS;
    errcode_t code = ext_io_open(&ext->source, flags, &ext->fs);
    if (code)
        return explain(ext, code, "the superblock", error);

    ext->fs->default_bitmap_type = EXT2FS_BMAP64_RBTREE;
    code = ext2fs_allocate_subcluster_bitmap(ext->fs, "followed blocks", &ext->followed);
    if (!code)
        code = ext2fs_check_desc(ext->fs);
    if (code) {
        ext_close(ext);
        return explain(ext, code, "the group descriptors", error);
    }
    return 0;
}

void ext_close(struct ext *ext)
{
    ext2fs_free_block_bitmap(ext->followed);
    ext2fs_free(ext->fs);
}

void ext_begin_pass(struct ext *ext)
{
    ext2fs_clear_block_bitmap(ext->followed);
}

errcode_t ext_report(const struct ext *ext, const struct ext_visitor *visitor, enum content content,
                     ext2_ino_t inode, blk64_t block, uint64_t count)
{
    uint64_t blocks = ext2fs_blocks_count(ext->fs->super);
    if (block >= blocks || count > blocks - block)
        return EXT2_ET_BAD_BLOCK_NUM;

    uint64_t block_bytes = ext->fs->blocksize;
    struct byte_range range = {ext->source.range.offset + block * block_bytes, count * block_bytes};
    if (visitor && count > 0)
        visitor->visit(visitor->context, content, inode, range);
    return 0;
}
