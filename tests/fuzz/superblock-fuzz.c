/* Damages the superblocks, on one SSD or on all. */
#include "tests/fuzz/image.h"

const enum image_area fuzzed_area = AREA_SUPERBLOCKS;
