/* On btrfs, stat() names no real device and FIEMAP gives addresses in a space of its own. These
 * make up for both, for a mounted file system on one device. */
#pragma once

#include <sys/types.h>

#include "cli/classify/ranges.h"
#include "common/error.h"

bool btrfs_holds(const char *path);
int btrfs_device(const char *path, dev_t *device, struct error *error);
/* Replaces addresses from FIEMAP with offsets on the device, those of every copy. Needs root. */
int btrfs_translate(const char *path, struct ranges *ranges, struct error *error);
