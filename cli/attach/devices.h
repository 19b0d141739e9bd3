/* The kernel's NBD devices, as /dev and /sys show them. */
#pragma once

#include "cli/attach/kernel.h"

#define NBD_DEVICE_PREFIX "/dev/nbd"

/* False too once someone else has connected the device to another export. */
bool nbd_device_attached(const struct nbd_driver *driver, uint32_t index, const char *identity);
/* The device that was attached with this identity, or ANY_NBD_INDEX. */
uint32_t nbd_device_find(const struct nbd_driver *driver, const char *identity);
/* How often the kernel looks at unanswered requests, which is when it sends them again. */
int nbd_device_set_retry(const struct nbd_driver *driver, uint32_t index, uint64_t interval_s);

/* Has the kernel read the partition table of a new device. */
void nbd_device_scan(const struct nbd_driver *driver, uint32_t index);
/* Returns a descriptor that holds off new mounts, or -EBUSY if the device or a partition of it
 * stays mounted for a few seconds. */
int nbd_device_claim(const struct nbd_driver *driver, uint32_t index);
