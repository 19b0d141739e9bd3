/* Adding, removing and replacing members. Calls are locked, and those that return int may wait and
 * come between engine_begin_admin() and engine_end_admin(). */
#pragma once

#include "recovery/engine-internal.h"

struct member_info member_info_of(const struct engine *engine, uint32_t member);

/* The member that the device is, or -ENOENT. */
int member_recognise(struct engine *engine, struct device *device);
int member_readmit(struct engine *engine, uint32_t member, struct device *device,
                   struct error *error);
int member_replace_with(struct engine *engine, uint32_t member, struct device *device,
                        const struct cancel *cancel, struct error *error);
int member_retire(struct engine *engine, uint32_t member);
