/* Recognises what a device of any kind holds, so that nothing is overwritten by mistake. */
#pragma once

#include "common/device.h"

struct device_contents {
    /* For example "an ext4 file system" or "a gpt partition table"; empty if nothing is known. */
    char text[96];
};

/* Only reads. Larder's own labels are not its business. */
int device_probe(struct device *device, struct device_contents *contents, struct error *error);
