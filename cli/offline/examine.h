/* Reads and verifies an array or a RAID that no server holds, without writing to it.
 *
 * Each call fills `report` with what it finds, and adds to its `problems` one line for each kind of
 * damage. A set of devices that cannot be opened at all is one such line.
 */
#pragma once

#include <jansson.h>

#include "common/cipher.h"
#include "common/device.h"

struct examination {
    struct device *const *devices;
    uint32_t count;
    const struct user_key *key; /* may be NULL */
    bool quick;                 /* metadata only */
};

void examine_array(const struct examination *examination, json_t *report);
void examine_raid(const struct examination *examination, json_t *report);
