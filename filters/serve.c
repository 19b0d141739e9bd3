/* Connections and requests. The front layer's handle is an export. In any other place the filter
 * has no handle, and passes everything on. */
#include "filters/filter.h"
#include "plugin/requests.h"

static char no_handle;

static bool passes(const void *handle)
{
    return handle == &no_handle;
}

static bool can_write(const void *handle)
{
    return !((const struct export *)handle)->read_only;
}

static int serve_list_exports(nbdkit_next_list_exports *next, nbdkit_backend *backend, int readonly,
                              int is_tls, struct nbdkit_exports *exports)
{
    (void)is_tls;
    if (!service_is_front(this_filter.layer))
        return next(backend, readonly, exports);
    return service_list_exports(list_export, exports);
}

static const char *serve_default_export(nbdkit_next_default_export *next, nbdkit_backend *backend,
                                        int readonly, int is_tls)
{
    (void)is_tls;
    return service_is_front(this_filter.layer) ? "" : next(backend, readonly);
}

static void *serve_open(nbdkit_next_open *next, nbdkit_context *context, int readonly,
                        const char *name, int is_tls)
{
    (void)is_tls;
    if (service_is_front(this_filter.layer))
        return open_export(this_filter.layer, name);
    return next(context, readonly, name) == -1 ? NULL : &no_handle;
}

static void serve_close(void *handle)
{
    if (!passes(handle))
        service_close_export(handle);
}

static int64_t serve_get_size(nbdkit_next *next, void *handle)
{
    return passes(handle) ? next->get_size(next) : (int64_t)((struct export *)handle)->size_bytes;
}

static const char *serve_export_description(nbdkit_next *next, void *handle)
{
    return passes(handle) ? next->export_description(next) : NULL;
}

static int serve_block_size(nbdkit_next *next, void *handle, uint32_t *minimum, uint32_t *preferred,
                            uint32_t *maximum)
{
    if (passes(handle))
        return next->block_size(next, minimum, preferred, maximum);
    fill_block_sizes(minimum, preferred, maximum);
    return 0;
}

#define DEFINE_ANSWER(question, own_answer)                                                        \
    static int serve_##question(nbdkit_next *next, void *handle)                                   \
    {                                                                                              \
        return passes(handle) ? next->question(next) : (own_answer);                               \
    }
DEFINE_ANSWER(can_write, can_write(handle))
DEFINE_ANSWER(can_flush, 1)
DEFINE_ANSWER(is_rotational, 0)
DEFINE_ANSWER(can_trim, 1)
DEFINE_ANSWER(can_zero, NBDKIT_ZERO_NATIVE)
DEFINE_ANSWER(can_fast_zero, 1)
DEFINE_ANSWER(can_extents, 1)
DEFINE_ANSWER(can_fua, NBDKIT_FUA_NATIVE)
DEFINE_ANSWER(can_multi_conn, 1)
DEFINE_ANSWER(can_cache,
              ((struct export *)handle)->cached ? NBDKIT_CACHE_NATIVE : NBDKIT_CACHE_EMULATE)

static int answer(int code, int *err)
{
    if (!code)
        return 0;
    *err = code;
    return -1;
}

static int serve_pread(nbdkit_next *next, void *handle, void *buffer, uint32_t size_bytes,
                       uint64_t offset, uint32_t flags, int *err)
{
    if (passes(handle))
        return next->pread(next, buffer, size_bytes, offset, flags, err);
    return answer(export_read(handle, buffer, size_bytes, offset), err);
}

static int serve_pwrite(nbdkit_next *next, void *handle, const void *buffer, uint32_t size_bytes,
                        uint64_t offset, uint32_t flags, int *err)
{
    if (passes(handle))
        return next->pwrite(next, buffer, size_bytes, offset, flags, err);
    return answer(export_write(handle, buffer, size_bytes, offset, wants_fua(flags)), err);
}

static int serve_flush(nbdkit_next *next, void *handle, uint32_t flags, int *err)
{
    return passes(handle) ? next->flush(next, flags, err) : answer(export_flush(handle), err);
}

static int serve_trim(nbdkit_next *next, void *handle, uint32_t size_bytes, uint64_t offset,
                      uint32_t flags, int *err)
{
    if (passes(handle))
        return next->trim(next, size_bytes, offset, flags, err);
    return answer(export_trim(handle, size_bytes, offset, wants_fua(flags)), err);
}

static int serve_zero(nbdkit_next *next, void *handle, uint32_t size_bytes, uint64_t offset,
                      uint32_t flags, int *err)
{
    if (passes(handle))
        return next->zero(next, size_bytes, offset, flags, err);
    return answer(export_zero(handle, size_bytes, offset, zero_flags_of(flags), wants_fua(flags)),
                  err);
}

static int serve_extents(nbdkit_next *next, void *handle, uint32_t size_bytes, uint64_t offset,
                         uint32_t flags, struct nbdkit_extents *extents, int *err)
{
    if (passes(handle))
        return next->extents(next, size_bytes, offset, flags, extents, err);
    return answer(list_extents(handle, size_bytes, offset, flags, extents), err);
}

static int serve_cache(nbdkit_next *next, void *handle, uint32_t size_bytes, uint64_t offset,
                       uint32_t flags, int *err)
{
    if (passes(handle))
        return next->cache(next, size_bytes, offset, flags, err);
    return answer(export_prefetch(handle, size_bytes, offset), err);
}

void filter_add_serving(struct nbdkit_filter *filter)
{
    filter->list_exports = serve_list_exports;
    filter->default_export = serve_default_export;
    filter->open = serve_open;
    filter->close = serve_close;
    filter->get_size = serve_get_size;
    filter->export_description = serve_export_description;
    filter->block_size = serve_block_size;
    filter->can_write = serve_can_write;
    filter->can_flush = serve_can_flush;
    filter->is_rotational = serve_is_rotational;
    filter->can_trim = serve_can_trim;
    filter->can_zero = serve_can_zero;
    filter->can_fast_zero = serve_can_fast_zero;
    filter->can_extents = serve_can_extents;
    filter->can_fua = serve_can_fua;
    filter->can_multi_conn = serve_can_multi_conn;
    filter->can_cache = serve_can_cache;
    filter->pread = serve_pread;
    filter->pwrite = serve_pwrite;
    filter->flush = serve_flush;
    filter->trim = serve_trim;
    filter->zero = serve_zero;
    filter->extents = serve_extents;
    filter->cache = serve_cache;
}
