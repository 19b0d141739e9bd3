/* What a configuration will give, worked out without opening a device. */
#pragma once

#include <jansson.h>

#include "common/settings.h"

/* Gives the `array` object of `larder check --json`. An SSD's size comes from its file's status or
 * from sysfs, unless `ssd_bytes` is not 0. Where a size is unknown, `assumed_ssd_bytes` says what
 * stands in for it. */
int forecast_array(const struct settings *settings, uint64_t ssd_bytes, json_t **array,
                   struct error *error);
