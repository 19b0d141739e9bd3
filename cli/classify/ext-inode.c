/* Finds the blocks of one inode. */
#include <errno.h>

#include "cli/classify/ext.h"

struct mapping {
    struct ext *ext;
    const struct ext_visitor *visitor;
    ext2_ino_t inode;
    enum content content; /* of its data */
    errcode_t code;
};

static errcode_t take_blocks(const struct mapping *mapping, enum content content, blk64_t block,
                             uint32_t count)
{
    struct ext *ext = mapping->ext;
    if (block < ext->fs->super->s_first_data_block || count == 0)
        return EXT2_ET_BAD_BLOCK_NUM;
    errcode_t code = ext_report(ext, mapping->visitor, content, mapping->inode, block, count);
    if (code || (content != CONTENT_EXTENT_BLOCK && content != CONTENT_DIRECTORY))
        return code;

    for (uint32_t i = 0; i < count; i++) {
        if (ext2fs_mark_block_bitmap2(ext->followed, block + i))
            return EUCLEAN;
    }
    return 0;
}

static errcode_t map_extents(const struct mapping *mapping, struct ext2_inode *inode)
{
    ext2_extent_handle_t handle;
    errcode_t code = ext2fs_extent_open2(mapping->ext->fs, mapping->inode, inode, &handle);
    if (code)
        return code;

    for (int step = EXT2_EXTENT_ROOT; !code; step = EXT2_EXTENT_NEXT) {
        struct ext2fs_extent extent;
        code = ext2fs_extent_get(handle, step, &extent);
        if (code || extent.e_flags & EXT2_EXTENT_FLAGS_SECOND_VISIT)
            continue;
        if (extent.e_flags & EXT2_EXTENT_FLAGS_LEAF)
            code = take_blocks(mapping, mapping->content, extent.e_pblk, extent.e_len);
        else
            code = take_blocks(mapping, CONTENT_EXTENT_BLOCK, extent.e_pblk, 1);
    }
    ext2fs_extent_free(handle);
    return code == EXT2_ET_EXTENT_NO_NEXT ? 0 : code;
}

static int take_listed_block(ext2_filsys fs, blk64_t *block, e2_blkcnt_t index, blk64_t parent,
                             int parent_offset, void *context)
{
    (void)fs;
    (void)parent;
    (void)parent_offset;
    struct mapping *mapping = context;
    enum content content = index < 0 ? CONTENT_EXTENT_BLOCK : mapping->content;
    /* The Hurd's translator block is listed even where there is none. */
    if (*block != 0)
        mapping->code = take_blocks(mapping, content, *block, 1);
    return mapping->code ? BLOCK_ABORT : 0;
}

static errcode_t map_block_lists(struct mapping *mapping)
{
    errcode_t code = ext2fs_block_iterate3(mapping->ext->fs, mapping->inode, BLOCK_FLAG_READ_ONLY,
                                           NULL, take_listed_block, mapping);
    return code ? code : mapping->code;
}

static enum content content_of(const struct ext2_super_block *super, ext2_ino_t number,
                               const struct ext2_inode *inode)
{
    if (number == super->s_journal_inum)
        return CONTENT_JOURNAL;
    if (number == super->s_usr_quota_inum || number == super->s_grp_quota_inum ||
        number == super->s_prj_quota_inum)
        return CONTENT_QUOTA;
    if (inode->i_flags & EXT4_EA_INODE_FL)
        return CONTENT_ATTRIBUTES;
    return LINUX_S_ISDIR(inode->i_mode) ? CONTENT_DIRECTORY : CONTENT_FILE;
}

errcode_t ext_map_inode(struct ext *ext, ext2_ino_t number, struct ext2_inode *inode,
                        const struct ext_visitor *visitor)
{
    struct mapping mapping = {ext, visitor, number, content_of(ext->fs->super, number, inode), 0};

    blk64_t attributes = ext2fs_file_acl_block(ext->fs, inode);
    errcode_t code = attributes ? take_blocks(&mapping, CONTENT_ATTRIBUTES, attributes, 1) : 0;
    if (code || !ext2fs_inode_has_valid_blocks2(ext->fs, inode))
        return code;
    return inode->i_flags & EXT4_EXTENTS_FL ? map_extents(&mapping, inode)
                                            : map_block_lists(&mapping);
}
