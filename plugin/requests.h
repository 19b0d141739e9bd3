/* What the plugin and the filters share in turning nbdkit's calls into the service's. */
#pragma once

#include <nbdkit-common.h>

#include "common/units.h"
#include "service/service.h"

static inline bool wants_fua(uint32_t flags)
{
    return flags & NBDKIT_FLAG_FUA;
}

static inline uint32_t zero_flags_of(uint32_t flags)
{
    return (flags & NBDKIT_FLAG_MAY_TRIM ? ZERO_MAY_TRIM : 0U) |
           (flags & NBDKIT_FLAG_FAST_ZERO ? ZERO_FAST : 0U);
}

static inline void fill_block_sizes(uint32_t *minimum, uint32_t *preferred, uint32_t *maximum)
{
    *minimum = 1;
    *preferred = BLOCK_BYTES;
    *maximum = EXPORT_MAX_REQUEST_BYTES;
}

static inline struct export *open_export(enum setting_layer layer, const char *name)
{
    struct error error;
    struct export *export = service_open_export(layer, name, &error);
    if (!export)
        nbdkit_error("%s", error.text);
    return export;
}

static inline int list_export(void *exports, const char *name)
{
    return nbdkit_add_export(exports, name, NULL);
}

struct extent_list {
    struct nbdkit_extents *extents;
    bool only_one;
    int err;
};

static inline bool list_extent(void *context, uint64_t offset, uint64_t size_bytes, uint32_t flags)
{
    struct extent_list *list = context;
    uint32_t type = (flags & EXTENT_HOLE ? NBDKIT_EXTENT_HOLE : 0U) |
                    (flags & EXTENT_ZERO ? NBDKIT_EXTENT_ZERO : 0U);

    if (nbdkit_add_extent(list->extents, offset, size_bytes, type) == -1)
        list->err = EIO;
    return !list->err && !list->only_one;
}

/* Returns 0 or a positive errno, as an export's requests do. */
static inline int list_extents(struct export *export, uint32_t size_bytes, uint64_t offset,
                               uint32_t flags, struct nbdkit_extents *extents)
{
    struct extent_list list = {extents, flags & NBDKIT_FLAG_REQ_ONE, 0};
    int err = export_extents(export, size_bytes, offset, list_extent, &list);
    return err ? err : list.err;
}
