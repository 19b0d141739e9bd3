/* Damages the staging that a killed process left. */
#include "tests/fuzz/image.h"

const enum image_area fuzzed_area = AREA_STAGING;
