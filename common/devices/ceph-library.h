/* librbd and librados, loaded on first use: they bring dozens of C++ libraries with them, which a
 * host without Ceph should neither need nor wait for.
 */
#pragma once

#include "common/error.h"

#ifdef HAVE_RBD
#include <rbd/librbd.h>

#define CEPH_FUNCTIONS(X)                                                                          \
    X(rados_conf_parse_env)                                                                        \
    X(rados_conf_read_file)                                                                        \
    X(rados_conf_set)                                                                              \
    X(rados_connect)                                                                               \
    X(rados_cluster_fsid)                                                                          \
    X(rados_create)                                                                                \
    X(rados_ioctx_create)                                                                          \
    X(rados_ioctx_destroy)                                                                         \
    X(rados_ioctx_set_namespace)                                                                   \
    X(rados_shutdown)                                                                              \
    X(rbd_close)                                                                                   \
    X(rbd_diff_iterate2)                                                                           \
    X(rbd_discard)                                                                                 \
    X(rbd_flush)                                                                                   \
    X(rbd_get_block_name_prefix)                                                                   \
    X(rbd_get_features)                                                                            \
    X(rbd_get_flags)                                                                               \
    X(rbd_get_overlap)                                                                             \
    X(rbd_get_size)                                                                                \
    X(rbd_get_stripe_count)                                                                        \
    X(rbd_get_stripe_unit)                                                                         \
    X(rbd_lock_acquire)                                                                            \
    X(rbd_open)                                                                                    \
    X(rbd_open_read_only)                                                                          \
    X(rbd_read)                                                                                    \
    X(rbd_write)                                                                                   \
    X(rbd_write_zeroes)

struct ceph_library {
#define DECLARE_FUNCTION(name) __typeof__(name) *(name);
    CEPH_FUNCTIONS(DECLARE_FUNCTION)
#undef DECLARE_FUNCTION
};

/* Valid once ceph_library_load() has succeeded. */
extern struct ceph_library ceph;

/* `name` is the device that needs it, for the message. */
int ceph_library_load(const char *name, struct error *error);
#endif
