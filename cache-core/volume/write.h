/* Writing, zeroing and trimming a volume. Calls are not locked. */
#pragma once

#include "cache-core/volume/volume.h"

int volume_write(struct volume *volume, const void *buffer, uint64_t size_bytes, uint64_t offset);
int volume_zero(struct volume *volume, uint64_t size_bytes, uint64_t offset, uint32_t flags);
int volume_trim(struct volume *volume, uint64_t size_bytes, uint64_t offset);
