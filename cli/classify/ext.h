/* Reads an ext2, ext3 or ext4 file system that may be mounted, damaged or hostile.
 *
 * Every range that is reported lies in the partition. Within one scan or walk, no block that leads
 * to others is followed twice, so the work is bounded by the size of the file system.
 */
#pragma once

#include "cli/classify/content.h"
#include "cli/classify/ext-io.h"
#include "cli/classify/partitions.h"

struct ext {
    ext2_filsys fs;
    struct ext_source source; /* the file system points at it, so an open ext must not move */
    const struct partition *partition;
    ext2fs_block_bitmap followed;
    /* Counts damage in `skipped` and goes on. Set from the start if the file system is mounted,
     * because it then changes under us and its newest state is in its journal. */
    bool tolerant;
    uint64_t skipped;
};

struct ext_visitor {
    /* `inode` is 0 for what belongs to none. The range is one of the device. */
    void (*visit)(void *context, enum content content, ext2_ino_t inode, struct byte_range range);
    void *context;
};

/* A name in the tree. The start of a walk has no parent. */
struct ext_path {
    const struct ext_path *parent;
    ext2_ino_t inode;
    char name[EXT2_NAME_LEN + 1];
};

typedef void ext_path_visitor(void *context, const struct ext_path *path);

int ext_open(struct device *device, const struct partition *partition, struct ext *ext,
             struct error *error);
void ext_close(struct ext *ext);

/* Reports everything that is in use, file data included. */
int ext_scan(struct ext *ext, const struct ext_visitor *visitor, struct error *error);

/* Follows symbolic links, within this file system. */
int ext_lookup(struct ext *ext, const char *path, ext2_ino_t *inode, struct error *error);
/* Visits `start` and all below it, each inode once. Either visitor may be NULL. */
int ext_walk(struct ext *ext, ext2_ino_t start, const struct ext_visitor *blocks,
             ext_path_visitor *visit_path, void *context, struct error *error);

/* For the files that implement the above. */

/* Forgets which blocks were followed. */
void ext_begin_pass(struct ext *ext);
errcode_t ext_report(const struct ext *ext, const struct ext_visitor *visitor, enum content content,
                     ext2_ino_t inode, blk64_t block, uint64_t count);
/* Reports the blocks of one inode. */
errcode_t ext_map_inode(struct ext *ext, ext2_ino_t number, struct ext2_inode *inode,
                        const struct ext_visitor *visitor);
/* Returns 0 if `code` is, or if it is tolerated. `what` and `number` say where it arose. */
int ext_check(struct ext *ext, errcode_t code, const char *what, uint64_t number,
              struct error *error);
