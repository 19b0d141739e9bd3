/* A device in memory, for tests and trace replay. It is `immediate`, starts as zeros, and takes
 * memory only for the blocks that are written. Trim and zero give blocks back.
 */
#pragma once

#include "common/device.h"

/* `name` is copied, and becomes the path. Returns NULL when memory ran out. */
struct device *memory_device_create(const char *name, uint64_t size_bytes);

/* Keeps only its first `kept_bytes`. The rest accepts writes and reads as zeros. */
struct device *memory_device_create_partial(const char *name, uint64_t size_bytes,
                                            uint64_t kept_bytes);
