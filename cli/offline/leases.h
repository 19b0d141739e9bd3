/* No lock guards a remote SSD, so a server that uses one shows only by renewing its lease. */
#pragma once

#include "common/device.h"

/* Returns -EBUSY if a server is using one of the devices. It takes some seconds if one bears the
 * lease of a server that has died. Entries may be NULL. */
int leases_check(struct device *const *devices, uint32_t count, struct error *error);
