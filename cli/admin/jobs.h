/* Measures of background work, for `struct watch`. */
#pragma once

#include "cli/server.h"

/* What a drain of the volume, or of all of them for NULL, has left to do. */
void measure_dirty(const json_t *status, const char *volume, uint64_t *left_bytes,
                   uint64_t *total_bytes);
/* What is waiting to be rebuilt, moved or resynced. */
void measure_rebuild(const json_t *status, const char *volume, uint64_t *left_bytes,
                     uint64_t *total_bytes);
