/* Names the files and the file system structures that lie in given ranges of a volume. */
#pragma once

#include <jansson.h>
#include <stddef.h>

#include "cli/classify/ranges.h"
#include "common/error.h"

/* Reads the volume at `device_path`, usually an NBD URI, in a child process; call it before any
 * thread is started. The ranges may come in any order. The caller releases `*result`, which is
 *
 *   {"owners": [{"partition": 1, "kind": "file", "name": "/etc/fstab", "bytes": 4096}, ...],
 *    "notes": ["partition 2 holds xfs, ...", ...]}
 *
 * `partition` is 0 without a partition table. `name` is a path for the kinds "file", "directory",
 * "extent blocks" and "attributes", and the kind again for the others, such as "journal". It is
 * valid UTF-8 without control characters. A note says why a part could not be searched. */
int classify_find_owners(const char *device_path, const struct byte_range *ranges, size_t count,
                         json_t **result, struct error *error);
