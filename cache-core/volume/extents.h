/* Which parts of a volume hold data: the backend's extents, with dirty blocks laid over them. */
#pragma once

#include "cache-core/volume/volume.h"

/* Not locked. As device_extents(). */
void volume_extents(struct volume *volume, uint64_t size_bytes, uint64_t offset,
                    extent_visitor *visit, void *context);
