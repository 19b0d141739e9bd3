/* The delta layer as the RAID sees it: the keeper of its stale rows, which logs every update. */
#pragma once

#include "redundancy/raid/keeper.h"

extern const struct keeper delta_keeper;
