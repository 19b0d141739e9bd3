/* Parses a guest's disk in a child process, so that a fault in a parser ends in a message. */
#pragma once

#include <jansson.h>

#include "common/device.h"

/* Adds what it finds to the object `result`. */
typedef int isolated_work(struct device *device, const void *context, json_t *result,
                          struct error *error);

/* Opens the device read-only, and runs `work` on it. The process must have only one thread. The
 * caller releases `*result`. */
int isolate(const char *device_path, isolated_work *work, const void *context, json_t **result,
            struct error *error);
