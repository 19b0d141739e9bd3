/* What can be learnt from a device's name, without opening it. */
#pragma once

#include "common/device.h"

/* False for an NBD URI and for rbd:POOL/IMAGE. */
bool device_name_is_path(const char *name);

struct device_name {
    char text[1024];
};

/* The name without any secret that it holds: what `path` would be. */
struct device_name device_name_for_display(const char *name);

/* True if writing to one could change the other: one file under two names, a partition and its
 * disk, a loop device and its file, one export of one server. */
bool device_names_overlap(const char *first, const char *second);

/* What device_identify() would give. IDENTITY_NONE if it is absent, or known only once open. */
struct device_identity device_name_identify(const char *name);
