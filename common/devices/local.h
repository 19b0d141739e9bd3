/* What this host knows about its own files and drives: how to open one, who else uses it, and
 * which one it is.
 */
#pragma once

#include "common/device.h"

struct local_file {
    int fd;
    uint64_t size_bytes;
    uint32_t sector_bytes; /* what offsets, sizes and buffers must be aligned to; 1 unless direct */
    bool direct;
    bool is_regular;
    bool has_name; /* a regular file that was not deleted when it was opened */
    bool in_memory;
    bool copies_on_write;
};

/* Takes the flags of device_open(). */
int local_open(const char *path, uint32_t flags, struct local_file *file, struct error *error);

/* Of `path` relative to `fd`, or of `fd` itself if the path is empty. */
struct device_identity local_identify(int fd, const char *path);

bool local_paths_overlap(const char *first, const char *second);

/* Finds a loop device that the open file backs, and gives its name, such as "loop0". */
bool local_find_loop(int fd, char *name, size_t capacity_bytes);
