/* Goes through a file system by its names: breadth first, so that depth costs no stack. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "cli/classify/ext.h"

enum {
    /* Far more than any honest path takes, each of its directories read in full. */
    LOOKUP_READS = 1 << 18
};

struct directory {
    struct ext_path path;
    struct directory *next;
};

struct walk {
    struct ext *ext;
    const struct ext_visitor *blocks;
    ext_path_visitor *visit_path;
    void *context;
    struct error *error;
    ext2fs_inode_bitmap seen;
    struct directory *first; /* all stay to the end, as the parents of later paths */
    struct directory **tail;
    const struct directory *current;
    int err;
};

int ext_lookup(struct ext *ext, const char *path, ext2_ino_t *inode, struct error *error)
{
    ext->source.reads_left = LOOKUP_READS;
    errcode_t code = ext2fs_namei_follow(ext->fs, EXT2_ROOT_INO, EXT2_ROOT_INO, path, inode);
    ext->source.reads_left = EXT_ANY_READS;

    const char *name = ext->partition->name;
    if (code == EXT2_ET_FILE_NOT_FOUND || code == EXT2_ET_NO_DIRECTORY)
        return error_set(error, ENOENT,
                         "%s is not in the file system on %s; give a path from its root, or "
                         "--mounted for a path on this host",
                         path, name);
    if (code == EXT2_ET_SYMLINK_LOOP)
        return error_set(error, ELOOP, "%s on %s is a loop of symbolic links", path, name);
    if (code == EIO)
        return error_set(error, EIO, "cannot read the way to %s on %s; see `larder status`", path,
                         name);
    if (code)
        return error_set(error, EUCLEAN,
                         "the file system on %s is damaged (the way to %s: %s); run e2fsck on it",
                         name, path, error_message(code));
    return 0;
}

static errcode_t enqueue(struct walk *walk, const struct ext_path *path)
{
    struct directory *directory = malloc(sizeof(*directory));
    if (!directory)
        return EXT2_ET_NO_MEMORY;
    *directory = (struct directory){.path = *path};
    *walk->tail = directory;
    walk->tail = &directory->next;
    return 0;
}

static errcode_t visit(struct walk *walk, const struct ext_path *path)
{
    ext2_filsys fs = walk->ext->fs;
    if (path->inode == 0 || path->inode > fs->super->s_inodes_count)
        return EXT2_ET_BAD_INODE_NUM;
    if (ext2fs_mark_inode_bitmap2(walk->seen, path->inode))
        return 0;
    if (walk->visit_path)
        walk->visit_path(walk->context, path);

    struct ext2_inode inode;
    errcode_t code = ext2fs_read_inode(fs, path->inode, &inode);
    if (code)
        return code;

    /* Mapping a directory also proves that libext2fs will come to the end of it. */
    bool is_directory = LINUX_S_ISDIR(inode.i_mode);
    if (is_directory || walk->blocks)
        code = ext_map_inode(walk->ext, path->inode, &inode, walk->blocks);
    return !code && is_directory ? enqueue(walk, path) : code;
}

static int visit_entry(ext2_ino_t directory, int position, struct ext2_dir_entry *entry, int offset,
                       int block_bytes, char *block, void *context)
{
    (void)directory;
    (void)position;
    (void)offset;
    (void)block_bytes;
    (void)block;
    struct walk *walk = context;
    struct ext_path path = {.parent = &walk->current->path, .inode = entry->inode};
    memcpy(path.name, entry->name, (size_t)ext2fs_dirent_name_len(entry));
    if (strcmp(path.name, ".") == 0 || strcmp(path.name, "..") == 0)
        return 0;

    walk->err = ext_check(walk->ext, visit(walk, &path), "inode", path.inode, walk->error);
    return walk->err ? DIRENT_ABORT : 0;
}

static void list_directories(struct walk *walk)
{
    for (walk->current = walk->first; walk->current && !walk->err;
         walk->current = walk->current->next) {
        ext2_ino_t inode = walk->current->path.inode;
        errcode_t code = ext2fs_dir_iterate2(walk->ext->fs, inode, 0, NULL, visit_entry, walk);
        if (!walk->err)
            walk->err = ext_check(walk->ext, code, "directory inode", inode, walk->error);
    }
}

int ext_walk(struct ext *ext, ext2_ino_t start, const struct ext_visitor *blocks,
             ext_path_visitor *visit_path, void *context, struct error *error)
{
    struct walk walk = {
        .ext = ext, .blocks = blocks, .visit_path = visit_path, .context = context, .error = error};
    walk.tail = &walk.first;
    if (ext2fs_allocate_inode_bitmap(ext->fs, "seen inodes", &walk.seen))
        return error_set(error, ENOMEM, "out of memory");

    ext_begin_pass(ext);
    walk.err =
        ext_check(ext, visit(&walk, &(struct ext_path){.inode = start}), "inode", start, error);
    list_directories(&walk);

    while (walk.first) {
        struct directory *next = walk.first->next;
        free(walk.first);
        walk.first = next;
    }
    ext2fs_free_inode_bitmap(walk.seen);
    return walk.err;
}
