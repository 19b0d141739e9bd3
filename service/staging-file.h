/* Staging as a file in the run directory, mapped into memory.
 *
 * Its first page names the boot and the array that wrote it. After a reboot a file on a disk holds
 * any mixture of old and new pages, so it counts as empty then. Another array's file is set aside
 * for that array's next start.
 */
#pragma once

#include "cache-core/staging-store.h"
#include "redundancy/array-setup.h"
#include "service/run-dir.h"

struct staging_file {
    struct staging_store store;
    const struct run_dir *run_dir;
    struct uuid boot;
    struct uuid array;
    void *mapping;
    size_t mapping_bytes;
};

/* Does no I/O: the file is left alone until the engine asks for it. */
void staging_file_init(struct staging_file *file, const struct run_dir *run_dir,
                       const struct uuid *boot, const struct uuid *array);
/* Whether someone has removed the file, so that what it holds would die with the process. */
bool staging_file_is_gone(const struct staging_file *file);
/* Pass `remove` only once everything in it is durable elsewhere. */
void staging_file_close(struct staging_file *file, bool remove);
