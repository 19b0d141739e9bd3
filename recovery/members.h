/* Members that join and retire. Calls are locked, and those that return int may wait and
 * come between engine_begin_admin() and engine_end_admin(). */
#pragma once

#include "recovery/engine-internal.h"

struct member_info member_info_of(const struct engine *engine, uint32_t member);

/* With no SSD left, a change of members cannot be recorded, so the array must be left behind first.
 */
int members_check_changeable(struct engine *engine, struct error *error);

/* As array_recognise(). */
int member_recognise(struct engine *engine, struct device *device, struct error *error);
int member_readmit(struct engine *engine, uint32_t member, struct device *device,
                   struct error *error);
/* Says whether the array, as it is now, could take such a device in. */
int member_check_room(struct engine *engine, const struct device *device, int heir_of,
                      struct error *error);
/* Erases the device, and makes it a member: in the role and under the name of `heir_of`, unless
 * that is negative. Returns the new member. On failure the device is free again. */
int member_enrol(struct engine *engine, struct device *device, const char *domain, int heir_of,
                 struct error *error);
/* As array_retire(). After any error but -EBUSY, the device is free all the same. */
int member_retire(struct engine *engine, uint32_t member);
