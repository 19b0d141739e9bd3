#include "common/devices/kind.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>

#include "common/devices/file.h"
#include "common/units.h"

static struct device_identity identify_path(const char *path)
{
    return *path ? local_identify(AT_FDCWD, path) : (struct device_identity){IDENTITY_NONE, 0, 0};
}

/* Whatever no other kind recognises. */
static const struct device_kind path_kind = {
    .open = file_device_open,
    .overlap = local_paths_overlap,
    .identify = identify_path,
};

static const struct device_kind *const kinds[] = {&nbd_kind, &ceph_kind};

static const struct device_kind *kind_of(const char *name)
{
    for (size_t i = 0; i < COUNT_OF(kinds); i++) {
        if (kinds[i]->recognises(name))
            return kinds[i];
    }
    return &path_kind;
}

int device_open(const char *path, uint32_t flags, struct device **device, struct error *error)
{
    if (!*path)
        return error_set(error, EINVAL,
                         "a device's name is empty; name a file, a block device, an "
                         "NBD URI or rbd:POOL/IMAGE");
    return kind_of(path)->open(path, flags, device, error);
}

bool device_name_is_path(const char *name)
{
    return kind_of(name) == &path_kind;
}

struct device_name device_name_for_display(const char *name)
{
    const struct device_kind *kind = kind_of(name);
    if (kind->for_display)
        return kind->for_display(name);

    struct device_name shown;
    (void)snprintf(shown.text, sizeof(shown.text), "%s", name);
    return shown;
}

bool device_names_overlap(const char *first, const char *second)
{
    const struct device_kind *kind = kind_of(first);
    if (kind != kind_of(second))
        return false;
    return kind->overlap ? kind->overlap(first, second) : !strcmp(first, second);
}

struct device_identity device_name_identify(const char *name)
{
    const struct device_kind *kind = kind_of(name);
    return kind->identify ? kind->identify(name) : (struct device_identity){IDENTITY_NONE, 0, 0};
}
