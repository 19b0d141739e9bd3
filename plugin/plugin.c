/* The larder plugin: files, block devices, NBD exports, Ceph images and RAIDs, as named exports. */
#define NBDKIT_API_VERSION 2
#define THREAD_MODEL NBDKIT_THREAD_MODEL_PARALLEL

#include <nbdkit-plugin.h>

#include "plugin/requests.h"

static void plugin_load(void)
{
    service_load(LAYER_PLUGIN);
}

static int plugin_config(const char *key, const char *value)
{
    return service_configure(LAYER_PLUGIN, key, value) == KEY_TAKEN ? 0 : -1;
}

static int plugin_get_ready(void)
{
    return service_get_ready(true);
}

static int plugin_after_fork(void)
{
    return service_after_fork(LAYER_PLUGIN, NULL);
}

static int plugin_list_exports(int readonly, int is_tls, struct nbdkit_exports *exports)
{
    (void)readonly;
    (void)is_tls;
    return service_list_exports(list_export, exports);
}

static void *plugin_open(int readonly)
{
    (void)readonly;
    /* Beneath the cache there is no connection, and asking for its name is an error. */
    const char *name = service_is_front(LAYER_PLUGIN) ? nbdkit_export_name() : "";
    return open_export(LAYER_PLUGIN, name ? name : "");
}

static void plugin_close(void *handle)
{
    service_close_export(handle);
}

static int64_t plugin_get_size(void *handle)
{
    return (int64_t)((struct export *)handle)->size_bytes;
}

static int plugin_block_size(void *handle, uint32_t *minimum, uint32_t *preferred,
                             uint32_t *maximum)
{
    (void)handle;
    fill_block_sizes(minimum, preferred, maximum);
    return 0;
}

static int plugin_can_write(void *handle)
{
    return !((struct export *)handle)->read_only;
}

static int plugin_can(void *handle)
{
    (void)handle;
    return 1;
}

static int plugin_can_fua(void *handle)
{
    (void)handle;
    return NBDKIT_FUA_NATIVE;
}

static int plugin_can_cache(void *handle)
{
    (void)handle;
    return NBDKIT_CACHE_EMULATE;
}

/* nbdkit_set_error() is lost on the cache's own threads, where errno gets through. */
static int answer(int err)
{
    if (!err)
        return 0;
    nbdkit_set_error(err);
    errno = err;
    return -1;
}

static int plugin_pread(void *handle, void *buffer, uint32_t size_bytes, uint64_t offset,
                        uint32_t flags)
{
    (void)flags;
    return answer(export_read(handle, buffer, size_bytes, offset));
}

static int plugin_pwrite(void *handle, const void *buffer, uint32_t size_bytes, uint64_t offset,
                         uint32_t flags)
{
    return answer(export_write(handle, buffer, size_bytes, offset, wants_fua(flags)));
}

static int plugin_flush(void *handle, uint32_t flags)
{
    (void)flags;
    return answer(export_flush(handle));
}

static int plugin_trim(void *handle, uint32_t size_bytes, uint64_t offset, uint32_t flags)
{
    return answer(export_trim(handle, size_bytes, offset, wants_fua(flags)));
}

static int plugin_zero(void *handle, uint32_t size_bytes, uint64_t offset, uint32_t flags)
{
    return answer(export_zero(handle, size_bytes, offset, zero_flags_of(flags), wants_fua(flags)));
}

static int plugin_extents(void *handle, uint32_t size_bytes, uint64_t offset, uint32_t flags,
                          struct nbdkit_extents *extents)
{
    return answer(list_extents(handle, size_bytes, offset, flags, extents));
}

static struct nbdkit_plugin plugin = {
    .name = "larder",
    .longname = "Larder's backends",
    .version = LARDER_VERSION,
    .description = "Serves files, block devices, NBD exports, Ceph images and RAIDs.",
    .magic_config_key = "backend",
    .errno_is_preserved = 1,
    .load = plugin_load,
    .config = plugin_config,
    .get_ready = plugin_get_ready,
    .after_fork = plugin_after_fork,
    .cleanup = service_cleanup,
    .list_exports = plugin_list_exports,
    .open = plugin_open,
    .close = plugin_close,
    .get_size = plugin_get_size,
    .block_size = plugin_block_size,
    .can_write = plugin_can_write,
    .can_multi_conn = plugin_can,
    .can_fast_zero = plugin_can,
    .can_fua = plugin_can_fua,
    .can_cache = plugin_can_cache,
    .pread = plugin_pread,
    .pwrite = plugin_pwrite,
    .flush = plugin_flush,
    .trim = plugin_trim,
    .zero = plugin_zero,
    .extents = plugin_extents,
};

/* nbdkit copies the structure before it calls .load. */
__attribute__((constructor)) static void describe_keys(void)
{
    plugin.config_help = service_key_help(LAYER_PLUGIN);
}

NBDKIT_DLL_PUBLIC struct nbdkit_plugin *plugin_init(void);
NBDKIT_REGISTER_PLUGIN(plugin)
