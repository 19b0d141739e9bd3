/* Goes through a file system group by group. */
#include <errno.h>
#include <stdlib.h>

#include "cli/classify/ext.h"
#include "common/units.h"

struct scan {
    struct ext *ext;
    const struct ext_visitor *visitor;
    uint8_t *inode_bitmap; /* of the group at hand */
};

static errcode_t report(const struct scan *scan, enum content content, blk64_t block,
                        uint64_t count)
{
    return ext_report(scan->ext, scan->visitor, content, 0, block, count);
}

static errcode_t scan_superblock(const struct scan *scan, dgrp_t group)
{
    ext2_filsys fs = scan->ext->fs;
    blk64_t superblock;
    blk64_t descriptors;
    blk64_t meta_descriptor;
    ext2fs_super_and_bgd_loc2(fs, group, &superblock, &descriptors, &meta_descriptor, NULL);

    enum content content = group == 0 ? CONTENT_SUPERBLOCK : CONTENT_BACKUP_SUPERBLOCK;
    errcode_t code = group == 0 || superblock ? report(scan, content, superblock, 1) : 0;
    if (!code && descriptors) {
        uint64_t count = fs->desc_blocks;
        if (ext2fs_has_feature_meta_bg(fs->super))
            count = min_u64(count, fs->super->s_first_meta_bg);
        code = report(scan, content, descriptors, count);
    }
    if (!code && meta_descriptor) {
        bool primary = group % (dgrp_t)EXT2_DESC_PER_BLOCK(fs->super) == 0;
        code = report(scan, primary ? CONTENT_SUPERBLOCK : CONTENT_BACKUP_SUPERBLOCK,
                      meta_descriptor, 1);
    }
    return code;
}

/* `used` receives the count of the group's inodes up to the last one in use. */
static errcode_t read_inode_bitmap(const struct scan *scan, dgrp_t group, uint32_t *used)
{
    ext2_filsys fs = scan->ext->fs;
    *used = 0;
    if (ext2fs_has_group_desc_csum(fs)) {
        if (!(fs->flags & EXT2_FLAG_IGNORE_CSUM_ERRORS) &&
            !ext2fs_group_desc_csum_verify(fs, group))
            return EXT2_ET_BAD_CRC;
        if (ext2fs_bg_flags_test(fs, group, EXT2_BG_INODE_UNINIT))
            return 0;
    }
    uint32_t inodes = fs->super->s_inodes_per_group;
    if (inodes > 8 * fs->blocksize)
        return EXT2_ET_CORRUPT_SUPERBLOCK;
    errcode_t code =
        io_channel_read_blk64(fs->io, ext2fs_inode_bitmap_loc(fs, group), 1, scan->inode_bitmap);
    if (code)
        return code;
    if (!(fs->flags & EXT2_FLAG_IGNORE_CSUM_ERRORS) &&
        !ext2fs_inode_bitmap_csum_verify(fs, group, (char *)scan->inode_bitmap, (int)inodes / 8))
        return EXT2_ET_INODE_BITMAP_CSUM_INVALID;

    while (inodes > 0 && !ext2fs_test_bit(inodes - 1, scan->inode_bitmap))
        inodes--;
    *used = inodes;
    return 0;
}

static errcode_t scan_tables(const struct scan *scan, dgrp_t group, uint32_t *used)
{
    ext2_filsys fs = scan->ext->fs;
    *used = 0;
    errcode_t code = scan_superblock(scan, group);
    if (!code)
        code = report(scan, CONTENT_BITMAP, ext2fs_block_bitmap_loc(fs, group), 1);
    if (!code)
        code = report(scan, CONTENT_BITMAP, ext2fs_inode_bitmap_loc(fs, group), 1);
    if (!code)
        code = read_inode_bitmap(scan, group, used);
    if (code)
        return code;

    uint64_t table_bytes = (uint64_t)*used * EXT2_INODE_SIZE(fs->super);
    return report(scan, CONTENT_INODE_TABLE, ext2fs_inode_table_loc(fs, group),
                  divide_up(table_bytes, fs->blocksize));
}

static errcode_t scan_inode(const struct scan *scan, ext2_ino_t number)
{
    /* These two own blocks only to keep them out of use. */
    if (number == EXT2_BAD_INO || number == EXT2_RESIZE_INO)
        return 0;

    struct ext2_inode inode;
    errcode_t code = ext2fs_read_inode(scan->ext->fs, number, &inode);
    if (code)
        return code;
    if (number == EXT2_ROOT_INO && !LINUX_S_ISDIR(inode.i_mode))
        return EXT2_ET_NO_DIRECTORY;
    return ext_map_inode(scan->ext, number, &inode, scan->visitor);
}

static int scan_group(const struct scan *scan, dgrp_t group, struct error *error)
{
    uint32_t used;
    int err = ext_check(scan->ext, scan_tables(scan, group, &used), "group", group, error);

    ext2_ino_t first = group * scan->ext->fs->super->s_inodes_per_group + 1;
    for (uint32_t i = 0; i < used && !err; i++) {
        if (ext2fs_test_bit(i, scan->inode_bitmap))
            err = ext_check(scan->ext, scan_inode(scan, first + i), "inode", first + i, error);
    }
    return err;
}

int ext_scan(struct ext *ext, const struct ext_visitor *visitor, struct error *error)
{
    struct scan scan = {ext, visitor, malloc(ext->fs->blocksize)};
    if (!scan.inode_bitmap)
        return error_set(error, ENOMEM, "out of memory");

    ext_begin_pass(ext);
    int err = 0;
    for (dgrp_t group = 0; group < ext->fs->group_desc_count && !err; group++)
        err = scan_group(&scan, group, error);
    free(scan.inode_bitmap);
    return err;
}
