/* What the service asks of the machine and of its own process. */
#pragma once

#include <sys/types.h>

#include "redundancy/array-setup.h"

/* This process, as a lease names it. */
struct owner host_owner(void);
bool host_owner_lives(const struct owner *owner);

/* What can be allocated without swapping, within the limits of this process's cgroups. Gives 0
 * where that is unknown. `root` is put before /proc and /sys, and is "" outside tests. */
uint64_t host_available_memory_bytes(const char *root);

/* Lets the process open as many files as it may, since each volume takes some. */
void host_raise_file_limit(void);

/* As mkdir -p, and durable. Only the last directory gets `mode`. */
int host_make_directories(const char *path, mode_t mode);
