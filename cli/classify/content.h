/* What a range of a volume can hold. */
#pragma once

/* Metadata comes in the order in which it is given a share of the budget: first what most of the
 * file system hangs on. */
enum content {
    CONTENT_PARTITION_TABLE,
    CONTENT_SUPERBLOCK, /* with the group descriptors */
    CONTENT_BITMAP,
    CONTENT_INODE_TABLE,
    CONTENT_DIRECTORY,
    CONTENT_EXTENT_BLOCK, /* or an indirect block */
    CONTENT_ATTRIBUTES,
    CONTENT_QUOTA,
    CONTENT_JOURNAL,
    CONTENT_BACKUP_SUPERBLOCK,
    CONTENT_FILE,
};

enum {
    METADATA_KINDS = CONTENT_FILE
};

static inline const char *content_name(enum content content)
{
    static const char *const names[] = {
        [CONTENT_PARTITION_TABLE] = "partition table",
        [CONTENT_SUPERBLOCK] = "superblock",
        [CONTENT_BITMAP] = "bitmaps",
        [CONTENT_INODE_TABLE] = "inode tables",
        [CONTENT_DIRECTORY] = "directory",
        [CONTENT_EXTENT_BLOCK] = "extent blocks",
        [CONTENT_ATTRIBUTES] = "attributes",
        [CONTENT_QUOTA] = "quota",
        [CONTENT_JOURNAL] = "journal",
        [CONTENT_BACKUP_SUPERBLOCK] = "backup superblocks",
        [CONTENT_FILE] = "file",
    };
    return names[content];
}
