/* Lets libext2fs read, and never write, one partition of a device. */
#pragma once

#include <sys/types.h>

#include <ext2fs/ext2fs.h>

#include "cli/classify/ranges.h"
#include "common/device.h"

#define EXT_ANY_READS UINT64_MAX

struct ext_source {
    struct device *device;
    struct byte_range range;
    uint64_t reads_left; /* ends a library call that a hostile file system keeps going */
};

/* `source` must outlive the file system. One thread at a time may call this. */
errcode_t ext_io_open(struct ext_source *source, int flags, ext2_filsys *fs);
