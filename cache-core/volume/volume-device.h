/* A cached volume as a device. */
#pragma once

#include "cache-core/volume/volume.h"

/* Fills in `volume->device`, once the volume has its backend. */
void volume_device_init(struct volume *volume);
