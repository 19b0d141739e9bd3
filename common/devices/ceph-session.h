/* One connection to a Ceph cluster, with one image open.
 *
 * A name is rbd:POOL[/NAMESPACE]/IMAGE[@SNAPSHOT][:id=USER][:conf=FILE].
 */
#pragma once

#include "common/device.h"
#include "common/devices/ceph-library.h"

#ifdef HAVE_RBD
#include <limits.h>

struct ceph_address {
    char pool[256];
    char space[256];
    char image[256];
    char snapshot[256];
    char user[256];
    char config[PATH_MAX]; /* absolute, or empty for Ceph's usual places */
};

int ceph_address_parse(const char *name, struct ceph_address *address, struct error *error);

struct ceph_session {
    rados_t cluster;
    rados_ioctx_t pool;
    rbd_image_t image;
    uint64_t size_bytes;
    uint64_t id;          /* of the cluster and the image, whatever they are named */
    uint64_t mapped_unit; /* the size of an object if the object map can give extents, or 0 */
};

/* Takes the flags of device_open(). The error does not name the device. */
int ceph_session_open(const struct ceph_address *address, uint32_t flags, uint32_t timeout_ms,
                      struct ceph_session *session, struct error *error);
void ceph_session_set_timeout(struct ceph_session *session, uint32_t timeout_ms);
/* Leaves the session zeroed. Does nothing to one that is. */
void ceph_session_close(struct ceph_session *session);
#endif
