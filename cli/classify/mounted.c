#include "cli/classify/mounted.h"

#include <errno.h>
#include <fcntl.h>
#include <fts.h>
#include <limits.h>
#include <linux/fiemap.h>
#include <linux/fs.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "cli/classify/btrfs.h"
#include "common/size.h"
#include "common/units.h"

enum {
    EXTENTS_PER_CALL = 256,
    /* Such an extent has no blocks of its own. */
    PLACELESS = FIEMAP_EXTENT_UNKNOWN | FIEMAP_EXTENT_DATA_INLINE | FIEMAP_EXTENT_DATA_TAIL,
};

static int open_entry(int folder, const char *name)
{
    return openat(folder, name, O_RDONLY | O_CLOEXEC);
}

static bool read_sectors(int folder, const char *name, uint64_t *size_bytes)
{
    char text[32] = "";
    int fd = open_entry(folder, name);
    if (fd < 0)
        return false;
    ssize_t length = read(fd, text, sizeof(text) - 1);
    close(fd);
    *size_bytes = strtoull(text, NULL, 10) * SECTOR_BYTES;
    return length > 0;
}

int mounted_place(const char *sysfs, dev_t device, struct disk_place *place)
{
    char link[PATH_MAX];
    char path[PATH_MAX];
    (void)snprintf(link, sizeof(link), "%s/dev/block/%u:%u", sysfs, major(device), minor(device));
    int folder = realpath(link, path) ? open_entry(AT_FDCWD, path) : -1;
    if (folder < 0)
        return -ENODEV;

    *place = (struct disk_place){0};
    bool is_partition = read_sectors(folder, "start", &place->offset);
    bool has_size = read_sectors(folder, is_partition ? "../size" : "size", &place->disk_bytes);
    bool is_mapped = faccessat(folder, is_partition ? "../dm" : "dm", F_OK, 0) == 0 ||
                     faccessat(folder, is_partition ? "../md" : "md", F_OK, 0) == 0;
    close(folder);

    if (is_partition)
        *strrchr(path, '/') = '\0';
    (void)snprintf(place->disk, sizeof(place->disk), "%.31s", basename(path));
    return is_mapped ? -EXDEV : has_size ? 0 : -ENODEV;
}

static int find_place(const char *sysfs, const char *path, dev_t device, uint64_t volume_bytes,
                      struct disk_place *place, struct error *error)
{
    int err = mounted_place(sysfs, device, place);
    if (err == -EXDEV)
        return error_set(error, EXDEV,
                         "%s is on %s, which is mapped onto other disks; only a file system "
                         "directly on the volume or on a partition of it can be classified",
                         path, place->disk);
    if (err)
        return error_set(error, ENODEV, "%s is not on a disk; mount the volume first", path);

    /* The kernel rounds an NBD device down to whole sectors. */
    if (place->disk_bytes > volume_bytes || volume_bytes - place->disk_bytes >= BLOCK_BYTES)
        return error_set(error, EXDEV,
                         "%s is on %s of %s, which is not this volume of %s; check the path and "
                         "the volume's name",
                         path, place->disk, size_format(place->disk_bytes).text,
                         size_format(volume_bytes).text);
    return 0;
}

static int add_extents(int fd, struct ranges *ranges)
{
    union {
        struct fiemap map;
        char bytes[sizeof(struct fiemap) + EXTENTS_PER_CALL * sizeof(struct fiemap_extent)];
    } call;

    /* Without the sync, data that was just written has no place yet. */
    for (uint64_t start = 0;;) {
        call.map = (struct fiemap){.fm_start = start,
                                   .fm_length = FIEMAP_MAX_OFFSET,
                                   .fm_flags = start == 0 ? FIEMAP_FLAG_SYNC : 0,
                                   .fm_extent_count = EXTENTS_PER_CALL};
        if (ioctl(fd, FS_IOC_FIEMAP, &call.map))
            return -errno;

        uint64_t asked = start;
        for (uint32_t i = 0; i < call.map.fm_mapped_extents; i++) {
            const struct fiemap_extent *extent = &call.map.fm_extents[i];
            if (!(extent->fe_flags & PLACELESS))
                ranges_add(ranges, (struct byte_range){extent->fe_physical, extent->fe_length});
            if (extent->fe_flags & FIEMAP_EXTENT_LAST)
                return 0;
            start = extent->fe_logical + extent->fe_length;
        }
        if (start <= asked)
            return 0;
    }
}

static int add_entry(const FTSENT *entry, struct ranges *ranges, uint64_t *files)
{
    if (entry->fts_info == FTS_DNR || entry->fts_info == FTS_ERR || entry->fts_info == FTS_NS)
        return -entry->fts_errno;
    if (entry->fts_info != FTS_F)
        return 0;

    /* Its owner may have swapped it for a link or a pipe since it was listed. */
    int fd = open(entry->fts_accpath, O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY |
                                          (entry->fts_level > 0 ? O_NOFOLLOW : 0));
    if (fd < 0)
        return -errno;
    int err = add_extents(fd, ranges);
    close(fd);
    *files += !err;
    return err;
}

static int add_tree(const char *path, dev_t device, struct ranges *ranges, uint64_t *files,
                    struct error *error)
{
    char *const roots[] = {(char *)path, NULL};
    FTS *tree = fts_open(roots, FTS_PHYSICAL | FTS_COMFOLLOW | FTS_XDEV, NULL);
    if (!tree)
        return error_set(error, errno, "%s: %s", path, strerror(errno));

    int err = 0;
    for (const FTSENT *entry; !err && (entry = fts_read(tree));) {
        /* A single file can be mounted from elsewhere too. */
        if (entry->fts_info == FTS_F && entry->fts_statp->st_dev != device)
            continue;
        err = add_entry(entry, ranges, files);
        if (err == -ENOENT || err == -ELOOP)
            err = 0;
        else if (err == -EOPNOTSUPP || err == -ENOTTY)
            error_set(error, -err,
                      "the file system of %s cannot say where its files lie (FIEMAP); "
                      "use `larder tag`",
                      path);
        else if (err)
            error_set(error, -err, "%s: %s", entry->fts_path, strerror(-err));
    }
    fts_close(tree);
    return err;
}

static void add_shifted(struct ranges *ranges, const struct ranges *found,
                        const struct disk_place *place)
{
    uint64_t limit = minus_u64(place->disk_bytes, place->offset);
    for (size_t i = 0; i < found->count; i++) {
        struct byte_range range = found->items[i];
        ranges_add(ranges,
                   (struct byte_range){place->offset + range.offset,
                                       min_u64(range.size_bytes, minus_u64(limit, range.offset))});
    }
    ranges->overflowed |= found->overflowed;
}

int mounted_map(const char *sysfs, const char *path, uint64_t volume_bytes, struct ranges *ranges,
                uint64_t *files, struct error *error)
{
    struct stat status;
    if (stat(path, &status))
        return error_set(error, errno, "%s: %s", path, strerror(errno));
    if (!S_ISREG(status.st_mode) && !S_ISDIR(status.st_mode))
        return error_set(error, EINVAL, "%s is neither a file nor a folder", path);

    bool is_btrfs = btrfs_holds(path);
    dev_t disk = status.st_dev;
    struct disk_place place = {0};
    struct ranges found = {0};
    int err = is_btrfs ? btrfs_device(path, &disk, error) : 0;
    if (!err)
        err = find_place(sysfs, path, disk, volume_bytes, &place, error);
    if (!err)
        err = add_tree(path, status.st_dev, &found, files, error);
    if (!err && is_btrfs)
        err = btrfs_translate(path, &found, error);
    if (!err)
        add_shifted(ranges, &found, &place);
    ranges_free(&found);
    return err;
}
