#include "common/devices/ceph-session.h"

#ifdef HAVE_RBD
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/devices/kind.h"
#include "common/log.h"

#define CONNECT_TIMEOUT_S "10"

/* Copies the text up to one of `stops`, and moves past it. False if it is empty or too long. */
static bool take_field(const char **text, const char *stops, char *field, size_t capacity_bytes)
{
    size_t length = strcspn(*text, stops);
    if (!length || length >= capacity_bytes)
        return false;
    memcpy(field, *text, length);
    field[length] = '\0';
    *text += length;
    return true;
}

static bool skip(const char **text, const char *prefix)
{
    if (strncmp(*text, prefix, strlen(prefix)) != 0)
        return false;
    *text += strlen(prefix);
    return true;
}

static bool parse_fields(const char *text, struct ceph_address *address)
{
    bool valid =
        skip(&text, "rbd:") && take_field(&text, "/@:", address->pool, sizeof(address->pool)) &&
        skip(&text, "/") && take_field(&text, "/@:", address->image, sizeof(address->image));
    if (valid && skip(&text, "/")) {
        memcpy(address->space, address->image, sizeof(address->space));
        valid = take_field(&text, "/@:", address->image, sizeof(address->image));
    }
    if (valid && skip(&text, "@"))
        valid = take_field(&text, ":", address->snapshot, sizeof(address->snapshot));
    while (valid && *text) {
        if (skip(&text, ":id="))
            valid = take_field(&text, ":", address->user, sizeof(address->user));
        else
            valid = skip(&text, ":conf=") &&
                    take_field(&text, ":", address->config, sizeof(address->config));
    }
    return valid;
}

int ceph_address_parse(const char *name, struct ceph_address *address, struct error *error)
{
    char resolved[PATH_MAX];

    *address = (struct ceph_address){0};
    if (!parse_fields(name, address))
        return error_set(error, EINVAL,
                         "%s does not name a Ceph image; write rbd:POOL/IMAGE, optionally followed "
                         "by :id=USER and :conf=FILE",
                         device_name_for_display(name).text);

    /* The file is read again after a fork, when the current directory has changed. */
    const char *config = address->config[0] ? address->config : getenv("CEPH_CONF");
    if (config && realpath(config, resolved))
        (void)snprintf(address->config, sizeof(address->config), "%s", resolved);
    return 0;
}

void ceph_session_set_timeout(struct ceph_session *session, uint32_t timeout_ms)
{
    char seconds[16];
    (void)snprintf(seconds, sizeof(seconds), "%u", timeout_ms / 1000 + (timeout_ms % 1000 != 0));
    ceph.rados_conf_set(session->cluster, "rados_osd_op_timeout", seconds);
    ceph.rados_conf_set(session->cluster, "rados_mon_op_timeout", seconds);
}

static int connect_cluster(const struct ceph_address *address, uint32_t timeout_ms,
                           struct ceph_session *session, struct error *error)
{
    const char *config = address->config[0] ? address->config : NULL;

    int err = ceph.rados_create(&session->cluster, address->user[0] ? address->user : NULL);
    if (err)
        return error_set(error, -err, "librados does not start: %s", strerror(-err));
    /* Ceph would add lines of its own to each of our errors. */
    ceph.rados_conf_set(session->cluster, "err_to_stderr", "false");
    ceph.rados_conf_set(session->cluster, "log_to_stderr", "false");
    ceph.rados_conf_set(session->cluster, "client_mount_timeout", CONNECT_TIMEOUT_S);

    err = ceph.rados_conf_read_file(session->cluster, config);
    if (err && (config || !getenv("CEPH_ARGS")))
        return error_set(error, -err, "cannot read %s: %s; name the file with :conf= or CEPH_CONF",
                         config ? config : "ceph.conf", strerror(-err));
    ceph.rados_conf_parse_env(session->cluster, NULL);
    /* An acknowledged write must outlive this process. */
    ceph.rados_conf_set(session->cluster, "rbd_cache", "false");
    ceph_session_set_timeout(session, timeout_ms);

    err = ceph.rados_connect(session->cluster);
    if (err)
        return error_set(error, -err,
                         "cannot reach the cluster: %s; check the monitors and keyring",
                         strerror(-err));
    return 0;
}

static int open_image(const struct ceph_address *address, uint32_t flags,
                      struct ceph_session *session, struct error *error)
{
    const char *snapshot = address->snapshot[0] ? address->snapshot : NULL;

    int err = ceph.rados_ioctx_create(session->cluster, address->pool, &session->pool);
    if (err)
        return error_set(error, -err, "cannot open the pool: %s; see ceph osd pool ls",
                         strerror(-err));
    ceph.rados_ioctx_set_namespace(session->pool, address->space);

    rbd_image_t image;
    err = flags & DEVICE_READ_ONLY
              ? ceph.rbd_open_read_only(session->pool, address->image, &image, snapshot)
              : ceph.rbd_open(session->pool, address->image, &image, snapshot);
    if (err)
        return error_set(error, -err, "cannot open the image: %s; see rbd ls", strerror(-err));
    session->image = image;
    return 0;
}

static int lock_image(const struct ceph_address *address, struct ceph_session *session,
                      uint64_t features, struct error *error)
{
    if (!(features & RBD_FEATURE_EXCLUSIVE_LOCK)) {
        log_line(
            LOG_LEVEL_WARNING,
            "rbd:%s/%s has no exclusive lock to keep other writers out; run rbd feature enable",
            address->pool, address->image);
        return 0;
    }
    int err = ceph.rbd_lock_acquire(session->image, RBD_LOCK_MODE_EXCLUSIVE);
    if (err == -EROFS || err == -EBUSY)
        return error_set(error, EBUSY, "it is in use by another client; see rbd status");
    if (err)
        return error_set(error, -err, "cannot take its lock: %s; see rbd lock ls", strerror(-err));
    return 0;
}

/* Without a valid object map, extents would cost a request for each object. In a clone or a striped
 * image, older versions of librbd report them wrongly. */
static uint64_t find_mapped_unit(rbd_image_t image, uint64_t features)
{
    uint64_t state;
    uint64_t inherited_bytes;
    uint64_t stripe_count;
    uint64_t unit_bytes;

    if (!(features & RBD_FEATURE_FAST_DIFF) || ceph.rbd_get_flags(image, &state) ||
        (state & RBD_FLAG_FAST_DIFF_INVALID) || ceph.rbd_get_overlap(image, &inherited_bytes) ||
        inherited_bytes || ceph.rbd_get_stripe_count(image, &stripe_count) || stripe_count != 1 ||
        ceph.rbd_get_stripe_unit(image, &unit_bytes))
        return 0;
    return unit_bytes;
}

static int examine_image(struct ceph_session *session, uint64_t *features, struct error *error)
{
    char cluster[64] = "";
    char objects[256] = "";

    int err = ceph.rbd_get_size(session->image, &session->size_bytes);
    if (!err)
        err = ceph.rbd_get_features(session->image, features);
    if (!err)
        err = ceph.rbd_get_block_name_prefix(session->image, objects, sizeof(objects));
    if (!err)
        err = ceph.rados_cluster_fsid(session->cluster, cluster, sizeof(cluster));
    if (err < 0)
        return error_set(error, -err, "cannot examine the image: %s; see rbd info", strerror(-err));
    session->id = hash_u64(identity_hash(cluster)) ^ identity_hash(objects);
    session->mapped_unit = find_mapped_unit(session->image, *features);
    return 0;
}

int ceph_session_open(const struct ceph_address *address, uint32_t flags, uint32_t timeout_ms,
                      struct ceph_session *session, struct error *error)
{
    uint64_t features = 0;

    *session = (struct ceph_session){0};
    int err = connect_cluster(address, timeout_ms, session, error);
    if (!err)
        err = open_image(address, flags, session, error);
    if (!err)
        err = examine_image(session, &features, error);
    if (!err && (flags & DEVICE_EXCLUSIVE) && !(flags & DEVICE_READ_ONLY))
        err = lock_image(address, session, features, error);
    if (err)
        ceph_session_close(session);
    return err;
}

void ceph_session_close(struct ceph_session *session)
{
    if (session->image)
        ceph.rbd_close(session->image);
    if (session->pool)
        ceph.rados_ioctx_destroy(session->pool);
    if (session->cluster)
        ceph.rados_shutdown(session->cluster);
    *session = (struct ceph_session){0};
}
#endif
