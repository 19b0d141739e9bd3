/* The devices that a format is about to overwrite.
 *
 * Every one is opened, locked and checked before any is changed. Files that were created are
 * removed again unless the format succeeds.
 */
#pragma once

#include "common/device.h"
#include "common/options.h"
#include "common/string-list.h"

struct targets {
    uint32_t count;
    const char *paths[MAX_SSDS];
    struct device *devices[MAX_SSDS]; /* NULL for a file that is still to be made */
    /* The devices' paths and sizes as they will be, for planning. */
    struct device outlines[MAX_SSDS];
    struct device *planned[MAX_SSDS];
    bool created[MAX_SSDS];
    bool foreign[MAX_SSDS]; /* it holds something that the new labels would not erase */
};

enum target_kind {
    TARGET_SSD,
    TARGET_RAID_MEMBER,
};

/* Changes nothing. `size_bytes` is 0, or the size to give to files. Close the targets either way.
 */
int targets_open(struct targets *targets, const struct string_list *paths, enum target_kind kind,
                 uint64_t size_bytes, bool force, struct error *error);
/* Creates and resizes the files, and erases foreign signatures. */
int targets_prepare(struct targets *targets, struct error *error);
void targets_close(struct targets *targets, bool formatted);
