/* Finds where the files of a mounted file system lie on its disk, by asking the kernel. */
#pragma once

#include <sys/types.h>

#include "cli/classify/ranges.h"
#include "common/error.h"

/* Where a block device lies on its whole disk. */
struct disk_place {
    char disk[32];
    uint64_t disk_bytes;
    uint64_t offset;
};

/* `sysfs` is "/sys" but in tests. Returns -ENODEV for what is no block device, and -EXDEV for one
 * that is mapped onto others. */
int mounted_place(const char *sysfs, dev_t device, struct disk_place *place);

/* Adds the data of a file, or of every file below a folder in the same file system. The disk must
 * have the volume's size. `files` is increased by their number. */
int mounted_map(const char *sysfs, const char *path, uint64_t volume_bytes, struct ranges *ranges,
                uint64_t *files, struct error *error);
